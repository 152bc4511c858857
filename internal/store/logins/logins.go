// Package logins asks Harvest which person a grant acts as, for grants that were stored
// without a login, and adds that login to the record.
package logins

import (
	"context"
	"sync"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// timeout leaves time to wait for a slot, where a lookup needs one.
	timeout = 30 * time.Second
	// maxQueued bounds the users who wait for a lookup. Any more get theirs after another refresh.
	maxQueued = 10_000
	// finishTimeout bounds Finish.
	finishTimeout = 5 * time.Second
)

// A Lookup asks Harvest whose a token is, and the name of the account, which may be empty.
type Lookup func(ctx context.Context, accessToken secret.Value, account string) (grant.Login, error)

// A Finder makes one process's lookups. One that fails is left to the grant's next refresh.
type Finder struct {
	Records *records.Records
	// Lookup may be nil, to look nothing up.
	Lookup Lookup
	// Observe is given each record that the Finder has written, with the uptime just before the write.
	Observe func(user string, r *grant.Record, seen time.Duration)
	// Alive ends when the process has closed.
	Alive context.Context

	worker sched.WaitGroup
	mu     sync.Mutex
	// queue starts with the user who is being looked up.
	queue []string
}

func (f *Finder) needsLookup(r *grant.Record) bool {
	return f.Lookup != nil && !r.Login.Known() && r.Usable(f.Records.Now())
}

// Queue looks up r's login in the background, unless it is known. The lookups go
// one at a time, since every grant may need one in the same hour.
func (f *Finder) Queue(user string, r *grant.Record) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.needsLookup(r) || len(f.queue) == maxQueued {
		return
	}
	f.queue = append(f.queue, user)
	if len(f.queue) == 1 {
		// The queue was empty, so no worker is running.
		f.worker.Go(f.Records.Sched, func() { f.work(user) })
	}
}

// Finish gives the queue a few more seconds, so that a short-lived process's refreshes get their logins too.
func (f *Finder) Finish(ctx context.Context) {
	ctx, cancel := f.Records.Sched.WithTimeout(ctx, finishTimeout)
	defer cancel()
	f.worker.Wait(ctx, f.Records.Sched)
}

// work looks up user, and then the rest of the queue.
func (f *Finder) work(user string) {
	for user != "" && f.Alive.Err() == nil {
		// The token may have changed during the wait.
		if cur, err := f.Records.Read(f.Alive, user); err == nil {
			f.Find(f.Alive, user, &cur.Record)
		}
		user = f.next()
	}
}

// next drops the user who has been looked up, and returns the following one, or "" if there is none.
func (f *Finder) next() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queue = f.queue[1:]
	if len(f.queue) == 0 {
		return ""
	}
	return f.queue[0]
}

// Find looks up r's login now, unless it is known, and returns the record as it then stands.
func (f *Finder) Find(ctx context.Context, user string, r *grant.Record) *grant.Record {
	if !f.needsLookup(r) {
		return r
	}
	s := f.Records.Sched
	ctx, cancel := s.WithTimeout(ctx, timeout)
	defer cancel()
	login, err := f.Lookup(ctx, r.Access, r.Account)
	began := s.Uptime()
	var updated *grant.Record
	if err == nil {
		updated, err = f.Records.SetLogin(ctx, user, r.ID, login)
	}
	if err != nil {
		f.Records.Log.Debug("login not looked up", "user", user, "error", err)
		return r
	}
	f.Observe(user, updated, began)
	return updated
}
