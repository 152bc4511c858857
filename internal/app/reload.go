package app

import (
	"bytes"
	"context"
	"slices"
)

// reloadFiles picks up changes to the files of secrets, keys and certificates, until ctx ends.
// Most of them are read from a.live at each use. Only the store has to be given its new encryption keys.
func (a *App) reloadFiles(ctx context.Context) {
	inUse := a.Settings.Keys()
	a.live.Watch(ctx, a.Log, func() {
		configured := a.live.Current().Keys()
		// A key that is dropped too soon would make grants unreadable on every pod at once, so this pod keeps it.
		dropped := droppedKeys(inUse, configured)
		keys := slices.Concat(configured, dropped)
		if slices.EqualFunc(keys, inUse, bytes.Equal) {
			return
		}
		if len(dropped) > 0 {
			a.Log.Warn("a key that has left PROXY_ENCRYPTION_KEYS_FILE still opens grants, but only until this pod restarts")
		}
		inUse = keys
		err := a.Store.SetKeys(keys)
		if err != nil {
			a.Log.Error("the new encryption keys cannot be used")
		}
	})
}

// droppedKeys returns, once each, the keys that are in use but no longer configured.
// It leaves out the nil key, which stands for "none" and decrypts nothing.
func droppedKeys(inUse, configured [][]byte) [][]byte {
	var dropped [][]byte
	for _, key := range inUse {
		if key != nil && !containsKey(configured, key) && !containsKey(dropped, key) {
			dropped = append(dropped, key)
		}
	}
	return dropped
}

func containsKey(keys [][]byte, key []byte) bool {
	return slices.ContainsFunc(keys, func(other []byte) bool { return bytes.Equal(other, key) })
}
