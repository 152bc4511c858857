package sim

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
)

// A Memory is a store.DB without Redis. It is not safe for concurrent use.
type Memory struct {
	now func() time.Time
	contents
}

// contents is all that a snapshot keeps.
type contents struct {
	records   map[string]secret.Value
	histories map[string]expiring
	leases    map[lease.Job]expiring
	shared    string
	// sharedWrites counts the writes of the shared state.
	sharedWrites int
	states       map[string]grant.State
	// queues hold Unix milliseconds. A user who is never due is left out of records.Due.
	queues map[records.Queue]map[string]int64
}

// deletions is kept like a queue. No schedule has enough deletions, or lasts long enough, for one to be dropped.
const deletions records.Queue = "deletions"

// An expiring value is there until its end, or for good if that is zero.
type expiring struct {
	value string
	end   time.Time
}

// NewMemory returns an empty Memory whose clock is now.
func NewMemory(now func() time.Time) *Memory { return &Memory{now, empty()} }

func empty() contents {
	return contents{
		records: map[string]secret.Value{}, histories: map[string]expiring{}, leases: map[lease.Job]expiring{}, states: map[string]grant.State{},
		queues: map[records.Queue]map[string]int64{records.Due: {}, records.Rechecks: {}, records.Events: {}, deletions: {}},
	}
}

func (c contents) clone() contents {
	c.records, c.histories, c.leases, c.states = maps.Clone(c.records), maps.Clone(c.histories), maps.Clone(c.leases), maps.Clone(c.states)
	c.queues = maps.Clone(c.queues)
	for q, times := range c.queues {
		c.queues[q] = maps.Clone(times)
	}
	return c
}

func (m *Memory) live(e expiring) string {
	if !e.end.IsZero() && m.now().After(e.end) {
		return ""
	}
	return e.value
}

func (m *Memory) raw(user string) grant.Raw {
	return grant.Raw{Record: m.records[user], History: m.live(m.histories[user])}
}

func (m *Memory) Read(_ context.Context, users ...string) ([]records.Value, error) {
	values := make([]records.Value, len(users))
	for i, user := range users {
		values[i] = records.Value{Raw: m.raw(user), Leased: m.live(m.leases[lease.Job{User: user}]) != "", At: m.now()}
	}
	return values, nil
}

func (m *Memory) Swap(ctx context.Context, c records.Change) (bool, error) {
	switch raw := m.raw(c.User); {
	case raw != c.Old && raw != c.New:
		return false, nil
	case c.New.Record.Empty():
		_, err := m.Delete(ctx, c.User, c.New.History)
		return true, err
	}
	m.records[c.User], m.histories[c.User] = c.New.Record, expiring{value: c.New.History}
	return true, nil
}

func (m *Memory) SwapAll(ctx context.Context, changes []records.Change) []records.WriteResult {
	results := make([]records.WriteResult, len(changes))
	for i, c := range changes {
		results[i].Written, results[i].Err = m.Swap(ctx, c)
	}
	return results
}

func (m *Memory) Shard(context.Context, string) (string, error) { return "", nil }

func (m *Memory) Delete(_ context.Context, user, history string) (bool, error) {
	_, existed := m.records[user]
	delete(m.records, user)
	m.histories[user] = expiring{history, m.now().Add(records.DeletionTTL)}
	return existed, nil
}

func (m *Memory) DeleteAll(ctx context.Context, all []records.Deletion) []records.WriteResult {
	results := make([]records.WriteResult, len(all))
	for i, d := range all {
		results[i].Written, results[i].Err = m.Delete(ctx, d.User, d.History)
	}
	return results
}

func (m *Memory) Scan(context.Context, records.Position) ([]string, records.Position, error) {
	return slices.Sorted(maps.Keys(m.records)), records.Position{}, nil
}

func (m *Memory) UpdateIndex(_ context.Context, entries []records.IndexEntry) error {
	for _, e := range entries {
		if m.states[e.User] = e.State; e.State == "" {
			delete(m.states, e.User)
		}
		m.queue(records.Due, e.User, e.Due)
		m.queue(records.Rechecks, e.User, e.Recheck)
		m.queue(deletions, e.User, e.Deleted)
		if _, waiting := m.queues[records.Events][e.User]; !waiting || !e.Event.Equal(records.Immediately) {
			m.queue(records.Events, e.User, e.Event)
		}
	}
	return nil
}

func (m *Memory) queue(q records.Queue, user string, at time.Time) {
	if m.queues[q][user] = max(0, at.Add(time.Millisecond-1).UnixMilli()); at.IsZero() {
		delete(m.queues[q], user)
	}
}

func (m *Memory) Claim(_ context.Context, q records.Queue, cutoff, until time.Time, limit int) (users []string, _ error) {
	times := m.queues[q]
	for user, at := range times {
		if at <= cutoff.UnixMilli() {
			users = append(users, user)
		}
	}
	slices.SortFunc(users, func(a, b string) int { return cmp.Or(cmp.Compare(times[a], times[b]), cmp.Compare(a, b)) })
	users = users[:min(len(users), limit)]
	for _, user := range users {
		times[user] = until.UnixMilli()
	}
	return users, nil
}

func (m *Memory) Move(_ context.Context, q records.Queue, user string, to time.Time) error {
	if _, there := m.queues[q][user]; there || q == records.Due && m.states[user] != "" {
		m.queues[q][user] = to.UnixMilli()
	}
	return nil
}

func (m *Memory) HastenRechecks(context.Context) error {
	for user := range m.queues[records.Rechecks] {
		m.queues[records.Rechecks][user] = 0
	}
	return nil
}

func (m *Memory) Count(context.Context) (n records.Counts, _ error) {
	for _, state := range m.states {
		switch n.All++; state {
		case grant.RefreshFailing:
			n.Failing++
		case grant.NeedsReauthorization:
			n.NeedsReauth++
		}
	}
	return n, nil
}

func (m *Memory) ListDeletions(context.Context) ([]string, error) {
	times := m.queues[deletions]
	byTime := func(a, b string) int { return cmp.Or(cmp.Compare(times[a], times[b]), cmp.Compare(a, b)) }
	return slices.SortedFunc(maps.Keys(times), byTime), nil
}

func (m *Memory) ScanIndex(context.Context, uint64) ([]string, uint64, error) {
	return slices.Sorted(maps.Keys(m.states)), 0, nil
}

func (m *Memory) AcquireLease(_ context.Context, job lease.Job, owner string, life time.Duration) (lease.Status, error) {
	holder := m.live(m.leases[job])
	if holder != "" && holder != owner {
		return lease.Refused, nil
	}
	if m.leases[job] = (expiring{owner, m.now().Add(life)}); holder == "" {
		return lease.Acquired, nil
	}
	return lease.Renewed, nil
}

func (m *Memory) ReleaseLease(_ context.Context, job lease.Job, owner string) error {
	if m.leases[job].value == owner {
		delete(m.leases, job)
	}
	return nil
}

func (m *Memory) ReadSharedState(context.Context) (string, time.Time, error) {
	return m.shared, m.now(), nil
}

func (m *Memory) SwapSharedState(_ context.Context, old, next string) (bool, error) {
	if m.shared == old {
		m.shared, m.sharedWrites = next, m.sharedWrites+1
	}
	return m.shared == next, nil
}
