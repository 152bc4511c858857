package refresh

import (
	"context"
	"sync"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// shortStop is the longest stop that a caller waits out.
	shortStop = 8 * time.Second
	// A pod's back-off after its own trouble doubles from the first of these to the second.
	firstBackOff, maxBackOff = 2 * time.Second, 30 * time.Second
)

// patienceOf is how long a call waits for its turn among the fleet's calls.
var patienceOf = map[fleet.Kind]time.Duration{fleet.Idle: 2 * time.Second, fleet.Awaited: Patience, fleet.Manual: Patience, fleet.Probe: 0}

// A gate decides when this pod may call the token endpoint: by the fleet's
// breaker, and by the pod's own recent trouble.
type gate struct {
	board *fleet.Board
	sched sched.Scheduler
	// probe starts a probe in the background, if one is due.
	probe func()

	mu      sync.Mutex
	backOff time.Duration // zero unless the last call met trouble
	until   time.Duration // an uptime
	trouble string
}

// shut says why a call of this kind is not worth asking for. It asks Redis nothing.
func (g *gate) shut(kind fleet.Kind) error {
	if kind == fleet.Manual {
		return nil
	}
	recent := g.board.Recent()
	if why, wait := recent.Stopped(kind, g.board.Clock.Now()); why != "" && (kind == fleet.Idle || kind == fleet.Awaited && wait > shortStop) {
		return stopped(why, wait)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if wait := g.until - g.sched.Uptime(); wait > 0 {
		return failed(g.trouble, wait).Because(ErrStopped)
	}
	return nil
}

// enter returns once the breaker has admitted c. Whoever it admits must leave.
// With yield, c does not wait for other calls to end.
func (g *gate) enter(ctx context.Context, c *fleet.Call, yield bool) error {
	if err := g.shut(c.Kind); err != nil {
		return err
	}
	// A pod in trouble makes one call at a time, and so takes up no more of the fleet's.
	g.mu.Lock()
	g.until = g.sched.Uptime() + g.backOff
	g.mu.Unlock()

	giveUp := g.sched.Uptime() + patienceOf[c.Kind]
	for pause := Poll / 16; ; pause = min(2*pause, Poll) {
		var why string
		var wait time.Duration
		err := g.board.Update(ctx, func(s *fleet.State, now time.Time) bool {
			why, _ = s.Stopped(c.Kind, now)
			wait = s.Admit(c, now)
			return wait == 0
		})
		if err != nil || wait == 0 {
			return err
		}
		if c.Kind != fleet.Probe {
			g.probe()
		}
		switch left := giveUp - g.sched.Uptime(); {
		case yield && wait == fleet.Busy && why == "":
			return errBusy
		case wait <= min(left, shortStop):
		case why != "":
			return stopped(why, wait)
		default:
			return errBusy
		}
		if !sched.Sleep(ctx, g.sched, max(min(wait, time.Second), pause/2+g.sched.Jitter(pause/2))) {
			return records.ErrClosed
		}
	}
}

// note takes the outcome of a call that this pod has made.
func (g *gate) note(reply grant.Reply) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if reply.Outcome.OwnTrouble() {
		g.backOff, g.trouble = min(max(firstBackOff, 2*g.backOff), maxBackOff), reply.Why
	} else {
		g.backOff = 0
	}
	g.until = g.sched.Uptime() + g.backOff
}

// leave tells the breaker what came of c.
func (g *gate) leave(ctx context.Context, c fleet.Call, reply grant.Reply) error {
	return g.board.Update(ctx, func(s *fleet.State, now time.Time) bool {
		s.Breaker.Finish(c, reply, now)
		return true
	})
}
