package logins

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/test/testrig"
)

// A rig is a Finder on a real Redis. Its lookup names each login after the token.
type rig struct {
	*Finder
	t *testing.T
	// duringLookup, if set, runs in each lookup and gives its error.
	duringLookup func(token string) error
	// asked has the token and the account of each lookup.
	asked []string
	// observed has the user and the e-mail address of each record that was passed to Observe.
	observed []string
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{t: t}
	r.Finder = &Finder{
		Records: &records.Records{
			DB:       redisdb.New(redisdb.Config{Redis: testrig.RealRedis(t).Client}),
			Codec:    grant.Unencrypted,
			EventDue: sched.NewSignal(),
			Clock:    &sched.Clock{Sched: sched.Real{}},
			Sched:    sched.Real{},
			Log:      slog.New(slog.DiscardHandler),
		},
		Lookup: r.lookup,
		Observe: func(user string, record *grant.Record, _ time.Duration) {
			r.observed = append(r.observed, user+" "+record.Login.Email)
		},
		Alive: t.Context(),
	}
	return r
}

func (r *rig) lookup(_ context.Context, token secret.Value, account string) (grant.Login, error) {
	r.asked = append(r.asked, token.Reveal()+" "+account)
	if r.duringLookup != nil {
		if err := r.duringLookup(token.Reveal()); err != nil {
			return grant.Login{}, err
		}
	}
	return grant.Login{Email: token.Reveal() + "@example.com"}, nil
}

func (r *rig) put(user, token string) *grant.Record {
	tokens := grant.Tokens{Access: secret.New(token), Account: "7"}
	stored := testrig.Must(r.Records.Read(r.t.Context(), user))
	record, _ := stored.AfterPut(tokens, "id of "+token, time.Now())
	change := records.Change{User: user, Old: stored.Raw, New: testrig.Must(grant.Unencrypted.Encode(user, &record))}
	testrig.Must(r.Records.DB.Swap(r.t.Context(), change))
	return &record
}

func (r *rig) wantStored(user, email string) {
	r.t.Helper()
	if got := testrig.Must(r.Records.Read(r.t.Context(), user)).Login.Email; got != email {
		r.t.Errorf("%s has the login %q, want %q", user, got, email)
	}
}

func (r *rig) wantAsked(want ...string) {
	r.t.Helper()
	if !slices.Equal(r.asked, want) {
		r.t.Errorf("the lookups were %q, want %q", r.asked, want)
	}
}

// holdLookups makes lookups wait until release is called. The channel receives as each begins.
func (r *rig) holdLookups() (begun <-chan struct{}, release func()) {
	started := make(chan struct{}, 8)
	released := make(chan struct{})
	r.duringLookup = func(string) error {
		started <- struct{}{}
		<-released
		return nil
	}
	return started, func() { close(released) }
}

func TestALoginIsLookedUpOnceAndStored(t *testing.T) {
	r := newRig(t)
	found := r.Find(t.Context(), "alice", r.put("alice", "a"))
	if found.Login.Email != "a@example.com" || !slices.Equal(r.observed, []string{"alice a@example.com"}) {
		t.Errorf("found %+v, and observed %q", found.Login, r.observed)
	}
	r.wantStored("alice", "a@example.com")
	r.Find(t.Context(), "alice", found)
	r.wantAsked("a 7")
}

func TestNothingIsLookedUpWithoutAUsableTokenOrALookup(t *testing.T) {
	r := newRig(t)
	record := r.put("alice", "a")
	expired := *record
	expired.ExpiresAt = time.Now().Add(-time.Hour)
	r.Find(t.Context(), "alice", &expired)
	r.Queue("alice", &expired)
	r.Finish(t.Context())

	r.Lookup = nil
	r.Find(t.Context(), "alice", record)
	r.wantAsked()
}

func TestALoginIsNotStoredWithAGrantThatReplacedItsOwn(t *testing.T) {
	r := newRig(t)
	r.duringLookup = func(string) error {
		r.put("alice", "someone-else")
		return nil
	}
	r.Find(t.Context(), "alice", r.put("alice", "a"))
	r.wantStored("alice", "")
}

func TestAFailedLookupChangesNothingAndDoesNotStopTheQueue(t *testing.T) {
	r := newRig(t)
	r.duringLookup = func(token string) error {
		if token == "a" {
			return errors.New("no response")
		}
		return nil
	}
	alice := r.put("alice", "a")
	bob := r.put("bob", "b")
	if got := r.Find(t.Context(), "alice", alice); got != alice || len(r.observed) > 0 {
		t.Errorf("found %+v, and observed %q", got, r.observed)
	}
	r.Queue("alice", alice)
	r.Queue("bob", bob)
	r.Finish(t.Context())
	r.wantStored("alice", "")
	r.wantStored("bob", "b@example.com")
}

func TestQueuedLookupsGoInOrderWithTheLatestToken(t *testing.T) {
	r := newRig(t)
	begun, release := r.holdLookups()
	r.Queue("alice", r.put("alice", "a"))
	<-begun
	r.Queue("bob", r.put("bob", "old"))
	r.Queue("carol", r.put("carol", "c"))
	r.put("bob", "new")
	release()
	r.Finish(t.Context())

	// A queue that has run empty starts again.
	r.Queue("dave", r.put("dave", "d"))
	r.Finish(t.Context())
	r.wantAsked("a 7", "new 7", "c 7", "d 7")
	r.wantStored("bob", "new@example.com")
}

func TestTheQueueIsBoundedAndIsDroppedWhenTheProcessCloses(t *testing.T) {
	r := newRig(t)
	alive, closeProcess := context.WithCancel(t.Context())
	r.Alive = alive
	begun, release := r.holdLookups()
	r.Queue("alice", r.put("alice", "a"))
	<-begun
	bob := r.put("bob", "b")
	for range maxQueued + 5 {
		r.Queue("bob", bob)
	}
	if len(r.queue) != maxQueued {
		t.Errorf("%d users are queued, want %d", len(r.queue), maxQueued)
	}
	closeProcess()
	release()
	r.Finish(t.Context())
	r.wantAsked("a 7")
}
