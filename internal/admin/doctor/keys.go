package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/keyuse"
	"harvest-proxy/internal/store/redisdb"
)

// keySampleSize is about how many records are decrypted to check the keys.
const keySampleSize = 1000

func (d *Doctor) keyInspector() (*keyuse.Inspector, error) {
	db := redisdb.New(redisdb.Config{Redis: d.Redis, Prefix: d.Settings.KeyPrefix})
	return keyuse.NewInspector(db, d.Settings.Keys())
}

// checkKeys checks that grants are encrypted, and that the keys decrypt a sample of them.
func (d *Doctor) checkKeys(ctx context.Context) Finding {
	inspector, err := d.keyInspector()
	if err != nil {
		return failed("keys", err.Error(), "Correct PROXY_ENCRYPTION_KEYS.")
	}
	sample, err := inspector.Survey(ctx, keySampleSize)
	if err != nil {
		return redisFailed("keys", "the grants cannot be listed", err)
	}
	keys := "; the keys here are " + inspector.Keys.String() + describeUse(sample)
	if sample.Unreadable > 0 {
		return failed("keys",
			fmt.Sprintf("%d of %d records tried cannot be read", sample.Unreadable, sample.Tried)+keys,
			"Add the key that encrypted them to PROXY_ENCRYPTION_KEYS. "+
				"`harvest-proxy grants show USER` gives the reason for one, such as "+sample.FirstUnreadable+".")
	}
	if inspector.Keys.Encrypts == grant.NoKey {
		return warned("keys",
			"grants are stored unencrypted"+keys,
			"Set PROXY_ENCRYPTION_KEYS to a key from `harvest-proxy keygen`, in the steps of docs/redis.md.")
	}
	return passed("keys", fmt.Sprintf("grants are encrypted, and all %d records tried can be read", sample.Tried)+keys)
}

// describeUse returns a text such as " (12 records under 1a2b3c4d)", or "" if no record could be read.
func describeUse(sample keyuse.Survey) string {
	var counts []string
	for _, key := range slices.Sorted(maps.Keys(sample.ByKey)) {
		counts = append(counts, fmt.Sprintf("%d records under %s", sample.ByKey[key], key))
	}
	if len(counts) == 0 {
		return ""
	}
	return " (" + strings.Join(counts, ", ") + ")"
}

// checkPodKeys checks that this process and the running pods can all read what the others write.
// It finds nothing if no pod reports its keys, or if Redis fails, which the other checks report.
func (d *Doctor) checkPodKeys(ctx context.Context) []Finding {
	inspector, err := d.keyInspector()
	if err != nil {
		return nil
	}
	pods, err := inspector.Pods(ctx)
	if err != nil || len(pods) == 0 {
		return nil
	}
	return []Finding{comparePodKeys(inspector.Keys, pods)}
}

func comparePodKeys(own grant.KeySet, pods keyuse.Pods) Finding {
	const fix = "Give every process the same PROXY_ENCRYPTION_KEYS, and change them only in the steps of docs/redis.md. " +
		"A changed Secret can take over a minute to arrive."
	if unreadable := pods.UnreadableWith(own); len(unreadable) > 0 {
		return failed("keys", "running pods encrypt with a key that is missing here: "+unreadable.String(), fix)
	}
	// This process has every key that a pod encrypts with, so its own list covers them all.
	for _, key := range own.Decrypts {
		inUse := key == own.Encrypts || len(pods.EncryptingWith(key)) > 0
		if lacking := pods.Lacking(key); inUse && len(lacking) > 0 {
			return failed("keys", fmt.Sprintf("running pods lack the key %s, which is in use: %s", key, lacking), fix)
		}
	}
	if others := pods.NotEncryptingWith(own.Encrypts); len(others) > 0 {
		return warned("keys",
			fmt.Sprintf("%d of %d running pods have another first key than %s: %s", len(others), len(pods), own.Encrypts, others),
			"Drop no key until they agree. A changed Secret can take over a minute to arrive.")
	}
	return passed("keys", fmt.Sprintf("all %d pods that report their keys have %s first: %s", len(pods), own.Encrypts, pods))
}
