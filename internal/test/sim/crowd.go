package sim

import (
	"context"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/sharedstate"
)

const (
	// crowdCallTime is how long the token endpoint takes in a crowd's schedule.
	crowdCallTime = 500 * time.Millisecond
	// permits is how many token calls the breaker lets all pods make at once.
	permits = 6
	// roundTripsPerPermit is how many round trips to Redis a permit may take up, besides its token call.
	roundTripsPerPermit = 6
	// maxCallsPerUser bounds the round trips to Redis, whatever the number of workers.
	maxCallsPerUser = 50
)

// A crowd is a schedule with no fault, in which workers ask for many expired grants. It checks progress.
type crowd struct {
	*world
	// unserved has the users whom no worker has taken yet, and working counts the workers that have not ended.
	unserved []string
	working  int
	// patient workers wait for as long as a refusal says, and must then be served. Others ask again at once.
	patient bool
}

// serveCrowd checks that every user is served at nearly the rate that the breaker allows.
func (w *world) serveCrowd() {
	for _, user := range w.users {
		w.authorize(user, w.chance(0.3))
	}
	w.operator.sleep(w.harvest.life)
	// No new token falls due during the schedule.
	w.harvest.life = 24 * time.Hour

	for range pick(w.loop, 1, 1, 3) {
		w.startIdlePod()
	}
	c := &crowd{world: w, unserved: w.users, working: pick(w.loop, 4*permits, len(w.users), len(w.users))}
	// Several pods share the permits by chance, so their estimates can be off.
	c.patient = len(w.pods) == 1 && w.chance(0.5)
	w.step("%d workers ask for %d users, with Redis %v away", c.working, len(w.users), w.latency)
	for range c.working {
		p := pick(w.loop, w.pods...)
		p.Go(func() { c.work(p) })
	}

	best := time.Duration(len(w.users)) * (crowdCallTime + roundTripsPerPermit*w.latency) / permits
	// The first and the last refreshes overlap with no others.
	limit := best*10/9 + 2*crowdCallTime + 20*w.latency
	for began := w.now; c.working > 0; w.operator.sleep(100 * time.Millisecond) {
		if w.now-began > limit {
			w.fail("the crowd is not served within %v", limit)
		}
		state, _, _ := sharedstate.Read(context.Background(), w.redis)
		if state.Breaker.UnknownOutcomes > 0 {
			w.fail("the breaker holds the crowd against a healthy token endpoint")
		}
	}
	if w.redis.roundTrips > maxCallsPerUser*len(w.users) {
		w.fail("%d users took %d round trips to Redis", len(w.users), w.redis.roundTrips)
	}
}

// work serves one user after another.
func (c *crowd) work(p *pod) {
	for len(c.unserved) > 0 {
		user := c.unserved[0]
		c.unserved = c.unserved[1:]
		c.serve(p, user)
	}
	c.working--
}

func (c *crowd) serve(p *pod, user string) {
	for try := 1; ; try++ {
		_, err := p.Tokens.Token(context.Background(), user)
		if err == nil {
			return
		}
		refusal := problem.From(err, &problem.Error{})
		if refusal.Code != problem.RefreshFailed || refusal.RetryAfter == 0 || c.patient && try > 1 {
			c.fail("%s answers try %d for %s with: %v", p.name, try, user, err)
		}
		if c.patient {
			p.sleep(refusal.RetryAfter)
		} else {
			p.sleep(time.Millisecond)
		}
	}
}
