package keyuse

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/batch"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// passTTL is how long a Guard relies on a sample that it could read, so that a run of puts takes only one.
const passTTL = 10 * time.Second

// An Index is the part of Redis that lists users without a walk through all of its keys.
type Index interface {
	ScanIndex(ctx context.Context, cursor uint64) (users []string, next uint64, err error)
}

// A Guard decides whether this process has the keys to store grants. It is safe for concurrent use.
//
// A process lacks the key if it decrypts none of a sample of the records, and either some of those are
// encrypted, or every running pod encrypts with a key that it does not have. What such a process stored would
// be unencrypted, or unreadable to the pods. A stray record under an unknown key therefore stops nobody.
type Guard struct {
	records *records.Records
	index   Index
	codec   grant.Codec
	reports ReportDB

	lastPass atomic.Pointer[pass]
	// checks lets concurrent puts share a sample.
	checks batch.Batcher[struct{}, struct{}]
}

// NewGuard returns a Guard. reports may be nil, if no pod can report.
func NewGuard(rs *records.Records, index Index, codec grant.Codec, reports ReportDB) *Guard {
	g := &Guard{records: rs, index: index, codec: codec, reports: reports}
	g.checks.Send = func(ctx context.Context, waiting []struct{}) ([]struct{}, error) {
		return waiting, g.checkSample(ctx)
	}
	return g
}

// A pass is a check that found nothing wrong.
type pass struct {
	keys string
	at   time.Time
}

// CheckPut returns an error if this process lacks the key to store a grant for user. A user whose grant has been
// deleted may get another under a new key, as with CheckReconnect, since that is how to go on after a key is lost.
//
// It does not look for an unreadable record of the user's own, which the put itself refuses to replace.
func (g *Guard) CheckPut(ctx context.Context, user string) error {
	refusal := g.CheckKeys(ctx)
	if !isRefusal(refusal) {
		return refusal
	}
	stored, err := g.records.Read(ctx, user)
	if err != nil {
		return err
	}
	return g.waive(ctx, refusal, []*records.Stored{stored})
}

// CheckImport is CheckPut for many users. It also fails if one of their records takes
// a missing key or a newer release, and calls unreadable with each such user.
func (g *Guard) CheckImport(ctx context.Context, users []string, unreadable func(user string, why error)) error {
	states, err := g.records.ReadAll(ctx, users...)
	if err != nil {
		return err
	}
	var firstErr error
	for _, stored := range states {
		if !grant.ReadableElsewhere(stored.Err) {
			continue
		}
		unreadable(stored.User, stored.Err)
		if firstErr == nil {
			firstErr = fmt.Errorf("%s: %w", stored.User, stored.Err)
		}
	}
	if firstErr != nil {
		return firstErr
	}
	refusal := g.CheckKeys(ctx)
	if !isRefusal(refusal) {
		return refusal
	}
	return g.waive(ctx, refusal, states)
}

// CheckReconnect returns an error unless this process may replace whatever user has with a new authorization.
// A process that lacks the key may do so, if that key seems to be lost.
func (g *Guard) CheckReconnect(ctx context.Context, user string) error {
	stored, err := g.records.Read(ctx, user)
	switch {
	case err != nil:
		return err
	case isDecrypted(stored):
		return nil
	case grant.NeedsKey(stored.Err):
		return g.checkKeyLost(ctx, g.refusal("cannot decrypt the record of "+user))
	}
	refusal := g.CheckKeys(ctx)
	if !isRefusal(refusal) {
		return refusal
	}
	return g.checkKeyLost(ctx, refusal)
}

// CheckKeys returns a grant_unreadable error if this process lacks the key. Any other error is a failure of Redis.
func (g *Guard) CheckKeys(ctx context.Context) error {
	_, err := g.checks.Do(ctx, struct{}{})
	return records.WaitError(err)
}

func (g *Guard) checkSample(ctx context.Context) error {
	keys := g.codec.Keys()
	last := g.lastPass.Load()
	if last != nil && last.keys == keys.String() && time.Since(last.at) < passTTL {
		return nil
	}
	sample, err := g.sample(ctx)
	if err != nil {
		return err
	}
	if sample.decrypted() == 0 {
		if sample.Undecryptable > 0 {
			return g.refusal(fmt.Sprintf("decrypts none of the %d encrypted grants that it tried", sample.Undecryptable))
		}
		pods, err := g.Pods(ctx)
		if err != nil {
			return err
		}
		if len(pods) > 0 && len(pods.UnreadableWith(keys)) == len(pods) {
			return g.refusal("lacks the key that the running pods encrypt with: " + pods.String())
		}
	}
	// An empty Redis says nothing about the keys, and costs little to ask again.
	if sample.Tried > 0 {
		g.lastPass.Store(&pass{keys: keys.String(), at: time.Now()})
	}
	return nil
}

// Pods returns the running pods that report their keys.
func (g *Guard) Pods(ctx context.Context) (Pods, error) {
	if g.reports == nil {
		return nil, nil
	}
	return readPods(ctx, g.reports)
}

// sample reads the records of the index's first page, which has a few hundred users in no particular order.
func (g *Guard) sample(ctx context.Context) (Survey, error) {
	var sample Survey
	users, _, err := g.index.ScanIndex(ctx, 0)
	if problem.Is(err, problem.GrantUnreadable) {
		// The index is damaged. It is only a hint, and must not stop a put.
		return sample, nil
	}
	if err != nil {
		return sample, err
	}
	// No record has the checksum zero, so this reads them all. Unlike ReadAll, it can do without a Cluster's dead shard.
	states, err := g.records.ReadChanged(ctx, users, make([]records.Checksum, len(users)))
	for _, stored := range states {
		if !records.Unavailable(stored.Err) {
			sample.add(stored)
		}
	}
	if sample.Tried == 0 {
		return sample, err
	}
	return sample, nil
}

// waive returns refusal, unless each of the states is a record that this process decrypts, or a deletion after a lost key.
func (g *Guard) waive(ctx context.Context, refusal error, states []*records.Stored) error {
	anyDeleted := false
	for _, stored := range states {
		deleted := stored.Err == nil && stored.History.Deleted
		if !deleted && !isDecrypted(stored) {
			return refusal
		}
		anyDeleted = anyDeleted || deleted
	}
	if anyDeleted {
		return g.checkKeyLost(ctx, refusal)
	}
	return nil
}

// checkKeyLost returns nil if the key that this process lacks seems to be lost and replaced, and not merely
// forgotten. That takes some other key in its place, and no running pod that still encrypts with a missing one.
func (g *Guard) checkKeyLost(ctx context.Context, refusal error) error {
	keys := g.codec.Keys()
	if len(keys.Decrypts) == 0 {
		return refusal
	}
	pods, err := g.Pods(ctx)
	if err != nil {
		return err
	}
	if holders := pods.UnreadableWith(keys); len(holders) > 0 {
		return g.refusal("lacks a key that running pods encrypt with: " + holders.String())
	}
	return nil
}

// isRefusal reports whether an error from CheckKeys says that this process lacks the key.
func isRefusal(err error) bool { return problem.Is(err, problem.GrantUnreadable) }

// refusal returns the error for a process that lacks the key. evidence ends a sentence about the process.
func (g *Guard) refusal(evidence string) error {
	has := "has no encryption keys"
	if keys := g.codec.Keys(); len(keys.Decrypts) > 0 {
		has = "has the keys " + keys.String()
	}
	return problem.New(problem.GrantUnreadable,
		"Nothing was stored, because this process "+has+", and "+evidence+". "+grant.MissingKeyAdvice)
}

func isDecrypted(stored *records.Stored) bool {
	return stored.Err == nil && !stored.Empty() && stored.Key != grant.NoKey
}
