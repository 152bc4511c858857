package app

import (
	"harvest-proxy/internal/store/keyuse"
	"harvest-proxy/internal/store/redisdb"
)

// KeyInspector returns what finds out which encryption keys the grants and the running pods use.
func (a *App) KeyInspector() (*keyuse.Inspector, error) {
	return keyuse.NewInspector(a.keysDB(), a.Settings.Keys())
}

// keysDB counts no errors, since no request depends on its calls.
func (a *App) keysDB() redisdb.DB {
	return redisdb.New(redisdb.Config{Redis: a.redis, Prefix: a.Settings.KeyPrefix})
}
