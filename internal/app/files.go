package app

import (
	"bytes"
	"context"
	"slices"
)

// followFiles keeps the secrets, keys and certificates as their files have them, until ctx ends.
// Most are looked up at each use; only the store must be told.
func (a *App) followFiles(ctx context.Context) {
	inUse := a.Settings.Keys()
	a.live.Follow(ctx, a.Log, func() {
		keys := a.live.Current().Keys()
		// A key that is dropped too soon would make grants unreadable on every pod at once.
		for _, old := range inUse {
			if old != nil && !slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(key, old) }) {
				keys = append(keys, old)
			}
		}
		if slices.EqualFunc(keys, inUse, bytes.Equal) {
			return
		}
		if len(keys) > len(a.live.Current().Keys()) {
			a.Log.Warn("a key that has left PROXY_ENCRYPTION_KEYS_FILE still opens grants, but only until this pod restarts")
		}
		if inUse = keys; a.Store.SetKeys(keys) != nil {
			a.Log.Error("the new encryption keys cannot be used")
		}
	})
}
