package keyuse

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"harvest-proxy/internal/store/grant"
)

// A Usage is what all the records and the running pods do with the keys of this process.
type Usage struct {
	Keys   grant.KeySet
	Survey Survey
	Pods   Pods
	// used has the keys that a pod has had first, or that NoteUsedKeys has found a record under.
	used []string
}

// NoteUsedKeys has Redis remember the keys that records are under now. Once those
// records are rewritten, nothing else tells an old key from one that is still to come.
func (in *Inspector) NoteUsedKeys(ctx context.Context) error {
	survey, err := in.Survey(ctx, math.MaxInt)
	if err != nil {
		return err
	}
	for _, key := range in.Keys.Decrypts {
		if survey.ByKey[key] == 0 {
			continue
		}
		if err := in.db.AddUsedKey(ctx, string(key)); err != nil {
			return err
		}
	}
	return nil
}

// Usage reads every record, and then the pods' reports.
func (in *Inspector) Usage(ctx context.Context) (Usage, error) {
	survey, err := in.Survey(ctx, math.MaxInt)
	if err != nil {
		return Usage{}, err
	}
	pods, err := in.Pods(ctx)
	if err != nil {
		return Usage{}, err
	}
	used, err := in.db.UsedKeys(ctx)
	return Usage{Keys: in.Keys, Survey: survey, Pods: pods, used: used}, err
}

// InUse reports whether a record is under key, or a running pod encrypts with it.
func (u Usage) InUse(key grant.KeyFingerprint) bool {
	return u.Survey.ByKey[key] > 0 || len(u.Pods.EncryptingWith(key)) > 0
}

// NeverUsed reports whether key is not the first, and is not known to have ever encrypted a record.
// That is how the new key looks to a process that the second step of a rotation has not reached.
func (u Usage) NeverUsed(key grant.KeyFingerprint) bool {
	return key != u.Keys.Encrypts && !u.InUse(key) && !slices.Contains(u.used, string(key))
}

// Obstacle returns an error if a record or a pod may need another key than the first.
func (u Usage) Obstacle() error {
	if u.Survey.Unreadable > 0 {
		return errors.New("some records could not be read; keep the old keys until that is explained")
	}
	if err := u.Pods.CheckFirstKey(u.Keys); err != nil {
		return fmt.Errorf("keep every key, and run this again: %w", err)
	}
	for _, key := range u.Keys.Decrypts {
		if key != u.Keys.Encrypts && u.InUse(key) {
			return fmt.Errorf("some process still encrypts with the key %s, or Redis has lost writes; "+
				"keep every key, give every process the new ones, and run this again", key)
		}
	}
	return nil
}
