package tokenstore

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/test/standin"
	"harvest-proxy/internal/test/testrig"
)

var (
	schedules = flag.Int("schedules", 60, "how many random fault schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first schedule; the others count up from it")
)

var takeScript, releaseScript, indexScript = script("take"), script("release"), script("index")

var rotations = []standin.Options{
	{},
	{OldAccessTokenLives: true},
	{OldRefreshTokenLives: true},
	{OldRefreshTokenLives: true, OldAccessTokenLives: true},
	{NoNewRefreshToken: true},
	{NoNewRefreshToken: true, OldAccessTokenLives: true},
}

// TestNoScheduleOfFaultsLosesAGrant runs several Stores against one Redis, each
// behind random faults. A seed fixes the dice, though not how goroutines interleave.
func TestNoScheduleOfFaultsLosesAGrant(t *testing.T) {
	t.Logf("running %d schedules from seed %d", *schedules, *firstSeed)
	r := testrig.AnyRedis(t)
	var running errgroup.Group
	running.SetLimit(6)
	for i := range uint64(*schedules) {
		seed := *firstSeed + i
		running.Go(func() error {
			t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { newSchedule(t, r, seed).run() })
			return nil
		})
	}
	_ = running.Wait()
}

type schedule struct {
	t       *testing.T
	prefix  string
	dice    *dice
	redis   *redis.Client
	harvest *standin.Harvest
	stores  []*Store
	// operator is a Store with no faults, which authorizes and deletes.
	operator *Store
	faulty   atomic.Bool

	// owners maps each user to the person of their latest authorization, or to "" once deleted.
	owners map[string]string
}

var scheduleUsers = []string{"ann", "ben", "cat"}

func newSchedule(t *testing.T, r *testrig.Redis, seed uint64) *schedule {
	s := &schedule{
		t: t, prefix: fmt.Sprint(seed, ":"), dice: &dice{source: rand.New(rand.NewPCG(seed, 0))}, redis: r.Client,
		harvest: startHarvest(t, rotations[seed%uint64(len(rotations))]), owners: map[string]string{},
	}
	s.harvest.InterceptTokenCalls(s.slowTokenCall)
	sealed := s.dice.chance(0.5)
	configure := func(cfg *Config) {
		cfg.KeyPrefix, cfg.CacheTTL = s.prefix, 2*time.Second
		if sealed {
			cfg.Keys = [][]byte{testKey}
		}
	}
	s.operator = newStore(t, r.Client, nil, configure)
	for range 3 {
		client := redis.NewClient(&redis.Options{Addr: r.Addr, ContextTimeoutEnabled: true})
		t.Cleanup(func() { _ = client.Close() })
		client.AddHook(s.faults())
		store := newStore(t, client, s.harvest, configure, hurried(300))
		s.stores = append(s.stores, store)
	}
	return s
}

// faults stands between one Store and Redis.
func (s *schedule) faults() hook {
	errLost := errors.New("the connection broke")
	var refusing atomic.Int64 // how many more writes to refuse
	return func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if !s.faulty.Load() {
			return send(ctx, cmd)
		}
		if s.dice.chance(0.2) {
			time.Sleep(s.dice.upTo(15 * time.Millisecond))
		}
		if s.dice.chance(0.02) {
			refusing.Store(10)
		}
		writes := runs(cmd, swapScript) || runs(cmd, takeScript) || runs(cmd, releaseScript) || runs(cmd, indexScript)
		switch percent := s.dice.below(100); {
		case writes && refusing.Add(-1) >= 0, percent < 5:
			return errLost
		case percent < 10:
			// Redis acts, and its reply is lost.
			_ = send(ctx, cmd)
			return errLost
		case percent < 20:
			// The same, and go-redis sends the command again.
			_ = send(ctx, cmd)
			cmd.SetErr(nil)
			time.Sleep(s.dice.upTo(15 * time.Millisecond))
		}
		return send(ctx, cmd)
	}
}

// slowTokenCall delays the request and the reply, or fails before Harvest acts.
// It never loses a reply, which no design could make up for.
func (s *schedule) slowTokenCall(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if !s.faulty.Load() {
		next.ServeHTTP(w, r)
		return
	}
	if time.Sleep(s.dice.upTo(10 * time.Millisecond)); s.dice.chance(0.1) {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	reply := httptest.NewRecorder()
	next.ServeHTTP(reply, r)
	time.Sleep(s.dice.upTo(40 * time.Millisecond))
	w.WriteHeader(reply.Code)
	_, _ = reply.Body.WriteTo(w)
}

func (s *schedule) run() {
	for _, user := range scheduleUsers {
		s.authorize(user)
	}
	s.faulty.Store(true)
	ctx, stop := context.WithCancel(s.t.Context())
	var actors sync.WaitGroup
	for _, store := range s.stores {
		actors.Go(func() { store.Sweep(ctx, 6*time.Second) })
		for _, user := range scheduleUsers {
			actors.Go(func() {
				for sched.Sleep(ctx, sched.Real{}, s.dice.upTo(10*time.Millisecond)) {
					s.request(ctx, store, user)
				}
			})
		}
	}
	for range 25 {
		time.Sleep(s.dice.upTo(30 * time.Millisecond))
		s.disturb(scheduleUsers[s.dice.below(int64(len(scheduleUsers)))])
	}
	stop()
	actors.Wait()
	s.faulty.Store(false)
	for _, store := range s.stores {
		ctx, cancel := context.WithTimeout(s.t.Context(), 30*time.Second)
		if err := store.Close(ctx); err != nil {
			s.t.Error(err)
		}
		cancel()
	}
	s.check()
}

// request acts as the proxy would, with frequent 401s to force refreshes.
func (s *schedule) request(ctx context.Context, store *Store, user string) {
	token, _, err := store.Token(ctx, user)
	if err == nil && s.dice.chance(0.5) {
		s.checkOwner(user, token)
		token, _, err = store.Renew(ctx, user, token)
	}
	if err == nil {
		s.checkOwner(user, token)
	}
}

func (s *schedule) checkOwner(user, token string) {
	if person := s.harvest.IssuedTo(token); !strings.HasPrefix(person, user) {
		s.t.Errorf("a request of %s got a token of %q", user, person)
	}
}

func (s *schedule) disturb(user string) {
	switch percent := s.dice.below(100); {
	case percent < 8:
		testrig.Must(s.operator.Delete(s.t.Context(), user))
		s.owners[user] = ""
	case percent < 16:
		s.authorize(user)
	default:
		// The lease runs out under its holder.
		s.redis.Del(s.t.Context(), s.prefix+"lease:{"+user+"}")
	}
}

func (s *schedule) authorize(user string) {
	s.owners[user] = fmt.Sprint(user, s.dice.below(1<<40))
	tokens := s.harvest.Authorize(s.owners[user])
	if s.dice.chance(0.5) {
		mustPut(s.t, s.operator, user, grantOf(tokens))
	} else if err := s.redis.Set(s.t.Context(), s.prefix+"grant:{"+user+"}", testrig.Must(json.Marshal(tokens)), 0).Err(); err != nil {
		s.t.Fatal(err)
	}
}

func (s *schedule) check() {
	for user, owner := range s.owners {
		cur, err := s.operator.parts.Records.Read(s.t.Context(), user)
		switch {
		case owner == "":
			if !problem.Is(err, problem.NotConnected) {
				s.t.Errorf("the deleted grant of %s came back", user)
			}
		case err != nil || cur.Marked() || !s.harvest.RefreshTokenLives(cur.Refresh.Reveal()):
			s.t.Errorf("the grant of %s is lost: %+v, %v", user, cur.Bookkeeping, err)
		case s.harvest.IssuedTo(cur.Refresh.Reveal()) != owner:
			s.t.Errorf("an older authorization of %s came back", user)
		}
	}
	if s.harvest.TokenCalls() == 0 {
		s.t.Error("the schedule made no refresh")
	}
}

// dice is a seeded source of randomness for many goroutines.
type dice struct {
	mu     sync.Mutex
	source *rand.Rand
}

func (d *dice) below(n int64) int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.source.Int64N(n)
}

func (d *dice) upTo(limit time.Duration) time.Duration { return time.Duration(d.below(int64(limit))) }

func (d *dice) chance(p float64) bool { return d.upTo(time.Second).Seconds() < p }
