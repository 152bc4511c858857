package app

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/keyuse"
)

// reloadFiles picks up changes to the files of secrets, keys and certificates, until ctx ends.
// Most of them are read from a.live at each use. Only the store has to be given its new encryption keys.
// It also tells the log and other processes which keys are in use. It needs Redis until it returns.
func (a *App) reloadFiles(ctx context.Context) {
	configured := a.Settings.Keys()
	inUse := configured
	reporter := keyuse.NewReporter(a.keysDB(), fingerprints(inUse), a.Log)
	var reporting sync.WaitGroup
	reporting.Go(func() { reporter.Run(ctx) })
	defer reporting.Wait()
	a.logKeys(configured, inUse)

	a.live.Watch(ctx, a.Log, func() {
		current := a.live.Current().Keys()
		if slices.EqualFunc(current, configured, bytes.Equal) {
			return
		}
		// A key that is dropped too soon would make grants unreadable on every pod at once, so this pod keeps it.
		dropped := droppedKeys(inUse, current)
		keys := slices.Concat(current, dropped)
		err := a.Store.SetKeys(keys)
		if err != nil {
			a.Log.Error("the new encryption keys cannot be used")
			return
		}
		configured = current
		inUse = keys
		reporter.SetKeys(fingerprints(inUse))
		a.logKeys(configured, inUse)
		if len(dropped) > 0 {
			a.Log.Warn("a key that has left PROXY_ENCRYPTION_KEYS_FILE still opens grants, but only until this pod restarts",
				"keys", fingerprints(dropped).String())
		}
	})
}

func (a *App) logKeys(configured, inUse [][]byte) {
	a.Log.Info("encryption keys", "configured", fingerprints(configured).String(), "in_use", fingerprints(inUse).String())
}

// fingerprints names keys that the settings have accepted.
func fingerprints(keys [][]byte) grant.KeySet {
	codec, err := grant.NewCodec(keys)
	if err != nil {
		return grant.Unencrypted.Keys()
	}
	return codec.Keys()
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
