package sim

import (
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/test/testrig"
)

// never is the time of an event that has not happened.
const never = sched.Forever

// maxAbsence is how long a pod can be cut off and still save its tokens before another pod takes its refresh over.
const maxAbsence = 10 * time.Second

// An expectation is what should become of one user's grant.
type expectation struct {
	// latest is the user's last authorization, or nil if the grant was deleted since.
	latest *authorization
	// deleted is the EditedAt of the state that was deleted.
	deleted time.Time
	// excused means that it was lost in a way that docs/refresh.md lists.
	excused bool
}

// A checker knows what each grant should be, and which losses no design could avoid.
type checker struct {
	*world
	expected map[string]*expectation
	// rolledBack is when Redis last lost writes. lossMissed means that pods could not all
	// notice that and write back in time, since something else went wrong too.
	rolledBack time.Duration
	lossMissed bool
}

func (c *checker) stored(user string) *grant.Record {
	r, _, err := c.codec.Decode(user, c.redis.raw(user), epoch.Add(c.now))
	return testrig.Must(&r, err)
}

func (c *checker) expects(a *authorization) bool {
	e := c.expected[a.user]
	return e.latest == a && !e.excused
}

// is reports whether r is what user's grant should be.
func (c *checker) is(user string, r *grant.Record) bool {
	e := c.expected[user]
	if e.latest == nil {
		return r.History.Deleted && r.History.EditedAt.After(e.deleted)
	}
	return c.harvest.lives(r.Refresh) && c.harvest.owner(r.Refresh) == e.latest
}

// holders returns the live pods that have what user's grant should be.
func (c *checker) holders(user string) (pods []*pod) {
	a := c.expected[user].latest
	for _, p := range c.pods {
		// A pod that was sent the tokens has them, whatever it has done with them.
		if held := p.Cache.Record(user); a != nil && a.recipient == p && !a.revoked || held != nil && !held.Provisional && c.is(user, held) {
			pods = append(pods, p)
		}
	}
	return pods
}

// survives reports whether Redis or some live pod has what user's grant should be.
func (c *checker) survives(user string) bool {
	return len(c.holders(user)) > 0 || c.is(user, c.stored(user))
}

// lose records the loss of a grant. That fails the schedule, unless there is an excuse.
func (c *checker) lose(user, how, excuse string) {
	switch e := c.expected[user]; {
	case e.excused:
	case excuse == "":
		c.fail("the grant of %s is lost: %s", user, how)
	default:
		e.excused = true
		c.step("the grant of %s is lost: %s, but %s", user, how, excuse)
	}
}

// excuseLosses is called after a fault that destroys state. It excuses the grants of which no copy is left.
func (c *checker) excuseLosses(fault string) {
	for _, user := range c.users {
		if !c.expected[user].excused && !c.survives(user) {
			c.lose(user, "neither Redis nor a live pod has it", fault)
		}
	}
}

// noteRollback is called when Redis has returned to an earlier state.
func (c *checker) noteRollback() {
	c.lossMissed = c.lossMissed && c.now-c.rolledBack < time.Minute || max(c.redis.downUntil, c.redis.readOnlyUntil, c.redis.flakyUntil) > c.now
	c.rolledBack = c.now
	for _, p := range c.pods {
		// A pod can only miss writes that it has seen.
		c.lossMissed = c.lossMissed || p.link.sharedWritesSeen <= c.redis.sharedWrites || max(p.link.cutUntil, p.frozenUntil) > c.now || p.closedAt > 0
	}
	for _, p := range c.pods {
		p.link.sharedWritesSeen = 0
	}
	for _, user := range c.users {
		if r := c.stored(user); r.Provisional && !r.Empty() && c.harvest.owner(r.Refresh) != c.expected[user].latest {
			c.lose(user, "the snapshot holds other tokens", "a plain record that no pod had met looks new")
		}
	}
	c.excuseLosses("Redis has lost the only copy")
}

// noteStart is called when a pod starts. A new pod knows of lost writes only once another pod has noticed them.
func (c *checker) noteStart() {
	c.lossMissed = c.lossMissed || c.now-c.rolledBack < sharedstate.PollInterval
}

// noteTrouble is called after any other fault of Redis or of a pod.
func (c *checker) noteTrouble() { c.lossMissed = c.lossMissed || c.now-c.rolledBack < 10*time.Second }

// excuseForResending says why a pod that sends a spent token of a now could not have known better.
func (c *checker) excuseForResending(a *authorization) string {
	if a == nil || !c.harvest.reuseRevokes || !c.expects(a) {
		return ""
	}
	holders := c.holders(a.user)
	if c.now-c.rolledBack < 90*time.Second && (c.lossMissed || a.recipient != nil && a.arrived > c.rolledBack) {
		return "Redis lost writes while a pod could not notice or write back"
	}
	for _, p := range holders {
		// The holder may have been back for less than one poll of the shared state.
		if away := min(c.now, p.link.cutUntil) - p.link.cutAt; away < maxAbsence || c.now-p.link.cutUntil > 5*time.Second {
			return ""
		}
	}
	if len(holders) == 0 {
		return ""
	}
	return "its holder was cut off from Redis for longer than the grace"
}

// wrong returns a user whose grant in Redis is not what it should be, or "".
func (c *checker) wrong() string {
	for _, user := range c.users {
		e := c.expected[user]
		if e.excused {
			continue
		}
		r := c.stored(user)
		if e.latest == nil && !r.Empty() {
			return user
		}
		if e.latest != nil && (!c.is(user, r) || r.NeedsReauth()) {
			return user
		}
	}
	return ""
}
