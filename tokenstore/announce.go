package tokenstore

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
)

const (
	// An event is tried again after as long as it has waited so far, within these bounds.
	soonestRetry, latestRetry = time.Second, time.Hour
	// eventLife is when an event that nobody has taken is given up.
	eventLife = 3 * 24 * time.Hour
)

// An Event says that a grant has come to need reauthorization.
type Event struct {
	// ID is the same on every try, from whichever pod.
	ID    string
	At    time.Time
	Grant Status
}

// Announce has deliver tell of each grant that comes to need reauthorization,
// until ctx ends. The events wait in Redis, so that one pod takes each, and
// none is lost with a pod. Those of other processes are looked for every interval.
func (s *Store) Announce(ctx context.Context, interval time.Duration, deliver func(context.Context, Event) error) {
	for ctx.Err() == nil {
		users, err := s.claim(ctx, s.indexKey("events"), time.Now(), sweepWorkers)
		if err != nil {
			s.cfg.Log.Debug("events not claimed", "error", err)
		}
		var workers sync.WaitGroup
		for _, user := range users {
			workers.Go(func() {
				// The event falls due again when the claim runs out.
				if err := s.announce(ctx, user, deliver); err != nil && ctx.Err() == nil {
					s.cfg.Log.Warn("event put off", "user", user, "error", err)
				}
			})
		}
		if workers.Wait(); len(users) == sweepWorkers {
			continue
		}
		select {
		case <-ctx.Done():
		case <-s.eventDue:
		case <-time.After(interval):
		}
	}
}

func (s *Store) wakeAnnouncer() {
	select {
	case s.eventDue <- struct{}{}:
	default:
	}
}

func (s *Store) announce(ctx context.Context, user string, deliver func(context.Context, Event) error) error {
	r, _, err := s.update(ctx, user, markIfLapsed)
	if err != nil && !problem.Is(err, problem.NotConnected) {
		return err
	}
	if r == nil || !r.marked() || r.Announced {
		s.index(ctx, indexEntry{user, r})
		return nil
	}

	id := sha256.Sum256(fmt.Appendln(nil, user, r.ID, r.MarkedAt.UnixNano()))
	event := Event{ID: fmt.Sprintf("msg_%x", id[:16]), At: r.MarkedAt, Grant: r.status(user)}
	// A delivery must end while the claim still keeps other pods off.
	delivering, cancel := context.WithTimeout(ctx, s.timing.lease*2/3)
	defer cancel()
	if err := deliver(delivering, event); err == nil {
		s.cfg.Log.Info("event delivered", "user", user, "id", event.ID)
	} else if age := time.Since(r.MarkedAt); age < eventLife {
		s.cfg.Log.Warn("event not delivered; will try again", "user", user, "id", event.ID, "error", err)
		return s.retryEvent(ctx, user, min(max(age, soonestRetry), latestRetry))
	} else {
		s.cfg.Log.Error("event given up", "user", user, "id", event.ID, "error", err)
	}
	_, _, err = s.update(context.WithoutCancel(ctx), user, func(cur *stored) bool {
		cur.Announced = true
		return cur.MarkedAt.Equal(r.MarkedAt)
	})
	return err
}

func (s *Store) retryEvent(ctx context.Context, user string, after time.Duration) error {
	due := redis.Z{Member: user, Score: float64(time.Now().Add(after).UnixMilli())}
	_, err := ask(ctx, s, func(ctx context.Context) (int64, error) {
		return s.cfg.Redis.ZAddXX(ctx, s.indexKey("events"), due).Result()
	})
	time.AfterFunc(after, s.wakeAnnouncer)
	return err
}
