package pacing

import (
	"context"
	_ "embed"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/secret"
)

var (
	//go:embed lua/turn.lua
	turnSource string
	turnScript = redis.NewScript(turnSource)
	//go:embed lua/pause.lua
	pauseSource string
	pauseScript = redis.NewScript(pauseSource)
)

// redisTimeout is short, since the request can do without the answer.
const redisTimeout = 500 * time.Millisecond

// shared is the windows that all pods share, in Redis.
type shared struct {
	redis  redis.Scripter
	errors prometheus.Counter
	log    *slog.Logger
	// outage is nil while Redis answers.
	outage atomic.Pointer[outage]
}

// An outage lasts from a failed call to Redis until a probe gets through.
type outage struct {
	// course is the one that failed. In a Cluster, others may be on other shards.
	course  *course
	probing atomic.Bool
}

// turn is Pacer.turn in the shared windows. It reports false if Redis is down.
func (s *shared) turn(q question) (wait time.Duration, ok bool) {
	ok = s.ask(q.course, func() (err error) {
		wait, err = q.course.batcher.ask(q, s.runTurns)
		return err
	})
	return wait, ok
}

// runTurns is an oracle for tickets of one course.
func (s *shared) runTurns(questions []question) ([]int64, error) {
	ctx, cancel := bounded()
	defer cancel()
	c := questions[0].course
	return turnScript.Run(ctx, s.redis, c.keys, c.arguments(questions)...).Int64Slice()
}

func (s *shared) pause(c *course, d time.Duration) {
	s.ask(c, func() error {
		ctx, cancel := bounded()
		defer cancel()
		return pauseScript.Run(ctx, s.redis, c.own.keys[:1], d.Milliseconds()).Err()
	})
}

// ask makes a call about a course, unless Redis is known to be down.
func (s *shared) ask(c *course, call func() error) (ok bool) {
	if o := s.outage.Load(); o != nil {
		if o.probing.CompareAndSwap(false, true) {
			go s.probe(o)
		}
		return false
	}
	err := s.counted(call())
	if err != nil && s.outage.CompareAndSwap(nil, &outage{course: c}) {
		s.log.Warn("Redis is unavailable; this pod paces alone", "error", secret.Unquoted(err))
	}
	return err == nil
}

// probe looks for the outage's end, so that no request has to wait for that.
func (s *shared) probe(o *outage) {
	defer o.probing.Store(false)
	time.Sleep(redisTimeout)
	_, err := s.runTurns([]question{{newTicket(o.course, caller.Other, time.Now()), leaving}})
	if s.counted(err) == nil && s.outage.CompareAndSwap(o, nil) {
		s.log.Info("pacing is shared again")
	}
}

// bounded returns the context of a call to Redis. It is not the caller's, whose hanging up says nothing about Redis.
func bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), redisTimeout)
}

func (s *shared) counted(err error) error {
	if err != nil {
		s.errors.Inc()
	}
	return err
}
