package sim

import (
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/test/testrig"
)

// never is the time of what has not happened.
const never = sched.Forever

// tooLongAway is how long a pod can be away and still count on the grace, with time to spare for a save.
const tooLongAway = 10 * time.Second

// An expectation is what should become of one user's grant.
type expectation struct {
	// latest is the user's last authorization, or nil if the grant was deleted since.
	latest *authorization
	// deleted is the GivenAt of the state that was deleted.
	deleted time.Time
	// excused means that it was lost in a way that docs/refresh.md lists.
	excused bool
}

// A judge knows what each grant should be, and which losses no design could avoid.
type judge struct {
	*world
	expected map[string]*expectation
	// rolledBack is when Redis last lost writes. blind means that pods could not all
	// notice that and write back within the hold, since something else went wrong too.
	rolledBack time.Duration
	blind      bool
}

func (j *judge) stored(user string) *grant.Record {
	r, _, err := j.codec.Decode(user, j.redis.raw(user), epoch.Add(j.now))
	return testrig.Must(&r, err)
}

func (j *judge) expects(a *authorization) bool {
	e := j.expected[a.user]
	return e.latest == a && !e.excused
}

// is reports whether r is what user's grant should be.
func (j *judge) is(user string, r *grant.Record) bool {
	e := j.expected[user]
	if e.latest == nil {
		return r.History.Deleted && r.History.GivenAt.After(e.deleted)
	}
	return j.harvest.lives(r.Refresh) && j.harvest.owner(r.Refresh) == e.latest
}

// holders returns the live pods that have what user's grant should be.
func (j *judge) holders(user string) (pods []*pod) {
	a := j.expected[user].latest
	for _, p := range j.pods {
		// A pod that was sent the tokens has them, whatever it has done with them.
		if held := p.Held.Record(user); a != nil && a.carrier == p && !a.revoked || held != nil && !held.Provisional && j.is(user, held) {
			pods = append(pods, p)
		}
	}
	return pods
}

// survives reports whether Redis or some live pod has what user's grant should be.
func (j *judge) survives(user string) bool {
	return len(j.holders(user)) > 0 || j.is(user, j.stored(user))
}

// lose takes the loss of a grant, which is a failure unless there is an excuse.
func (j *judge) lose(user, how, excuse string) {
	switch e := j.expected[user]; {
	case e.excused:
	case excuse == "":
		j.fail("the grant of %s is lost: %s", user, how)
	default:
		e.excused = true
		j.step("the grant of %s is lost: %s, but %s", user, how, excuse)
	}
}

// takeStock follows a fault that destroys state.
func (j *judge) takeStock(fault string) {
	for _, user := range j.users {
		if !j.expected[user].excused && !j.survives(user) {
			j.lose(user, "neither Redis nor a live pod has it", fault)
		}
	}
}

// noteRollback follows Redis's return to an earlier state.
func (j *judge) noteRollback() {
	j.blind = j.blind && j.now-j.rolledBack < time.Minute || max(j.redis.downUntil, j.redis.readOnlyUntil, j.redis.flakyUntil) > j.now
	j.rolledBack = j.now
	for _, p := range j.pods {
		// A pod can only miss writes that it has seen.
		j.blind = j.blind || p.link.boardSeen <= j.redis.boardWrites || max(p.link.cutUntil, p.frozenUntil) > j.now || p.closedAt > 0
	}
	for _, p := range j.pods {
		p.link.boardSeen = 0
	}
	for _, user := range j.users {
		if r := j.stored(user); r.Provisional && !r.Empty() && j.harvest.owner(r.Refresh) != j.expected[user].latest {
			j.lose(user, "the snapshot holds other tokens", "a plain record that no pod had met looks new")
		}
	}
	j.takeStock("Redis has lost the only copy")
}

// noteStart follows the start of a pod, which knows of lost writes only once another pod has noticed them.
func (j *judge) noteStart() { j.blind = j.blind || j.now-j.rolledBack < fleet.Tick }

// noteTrouble follows any other fault of Redis or of a pod.
func (j *judge) noteTrouble() { j.blind = j.blind || j.now-j.rolledBack < 10*time.Second }

// excuseForResending says why a pod that sends a spent token of a now could not have known better.
func (j *judge) excuseForResending(a *authorization) string {
	if a == nil || !j.harvest.reuseRevokes || !j.expects(a) {
		return ""
	}
	holders := j.holders(a.user)
	if j.now-j.rolledBack < 90*time.Second && (j.blind || a.carrier != nil && a.arrived > j.rolledBack) {
		return "Redis lost writes while a pod could not notice or write back"
	}
	for _, p := range holders {
		// The holder may have been back for less than a tick.
		if away := min(j.now, p.link.cutUntil) - p.link.cutAt; away < tooLongAway || j.now-p.link.cutUntil > 5*time.Second {
			return ""
		}
	}
	if len(holders) == 0 {
		return ""
	}
	return "its holder was cut off from Redis for longer than the grace"
}

// wrong returns a user whose grant in Redis is not what it should be, or "".
func (j *judge) wrong() string {
	for _, user := range j.users {
		e := j.expected[user]
		if e.excused {
			continue
		}
		r := j.stored(user)
		if e.latest == nil && !r.Empty() {
			return user
		}
		if e.latest != nil && (!j.is(user, r) || r.Marked()) {
			return user
		}
	}
	return ""
}
