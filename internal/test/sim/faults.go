package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/testrig"
)

// faults are the things that happen to the pods. Those listed twice happen twice as often.
var faults = []func(*world){
	incident, incident, localFailure, clockJump,
	redisTrouble, redisTrouble, cutOff, cutOff, crash, replacePod,
	rollBack, rollBack, rollBack, reauthorize, remove, deployJob, deployJob, refreshByHand, askForEveryone,
}

func incident(w *world) {
	e := w.endpoint
	if w.now < e.failingUntil {
		return
	}
	length := pick(w.loop, 10*time.Second, w.between(time.Second, time.Minute))
	if w.incidentOnly && w.chance(0.05) {
		length = 10 * time.Minute
	}
	e.failure, e.failingFrom, e.failingUntil, e.destroyed = pick(w.loop, failures...), w.now, w.now+length, 0
	w.step("for %v, the token endpoint %s", length, e.failure)
}

// somePod returns a pod that is not stopping, or nil.
func (w *world) somePod() *pod {
	if len(w.pods) == 0 {
		return nil
	}
	if p := pick(w.loop, w.pods...); !p.stopping {
		return p
	}
	return nil
}

func localFailure(w *world) {
	if p := w.somePod(); p != nil {
		p.localFailureUntil = w.now + w.between(time.Second, time.Minute)
		w.step("%s cannot refresh until %v", p.name, p.localFailureUntil)
	}
}

func clockJump(w *world) {
	if p := w.somePod(); p != nil {
		p.skew = pick(w.loop, time.Hour, -time.Hour, 0)
		w.step("the clock of %s jumps to %v off", p.name, p.skew)
	}
}

func redisTrouble(w *world) {
	kind := w.random.IntN(3)
	until := []*time.Duration{&w.redis.downUntil, &w.redis.readOnlyUntil, &w.redis.flakyUntil}[kind]
	*until = max(*until, w.now+w.between(time.Second, 40*time.Second))
	w.step("Redis %s until %v", []string{"is down", "refuses writes", "drops and repeats calls"}[kind], *until)
	w.checker.noteTrouble()
}

// cutOff prefers the moment when it hurts most, just after the pod has sent a token.
func cutOff(w *world) {
	w.awaitTokenCall()
	if p := w.somePod(); p != nil && w.now >= p.link.cutUntil {
		// Two outages with little between them are one, as far as a save is concerned.
		if p.link.cutUntil == 0 || w.now-p.link.cutUntil > 5*time.Second {
			p.link.cutAt = w.now
		}
		if p.link.cutUntil = w.now + w.between(time.Second, 45*time.Second); w.chance(0.3) {
			p.frozenUntil = p.link.cutUntil
		}
		w.step("%s is cut off from Redis until %v, and frozen until %v", p.name, p.link.cutUntil, p.frozenUntil)
		w.checker.noteTrouble()
	}
}

func (w *world) awaitTokenCall() {
	for giveUp := w.now + pick(w.loop, 0, 5*time.Second); w.endpoint.inFlight == 0 && w.now < giveUp; {
		w.operator.sleep(100 * time.Millisecond)
	}
}

func crash(w *world) {
	w.awaitTokenCall()
	if p := w.somePod(); p != nil {
		w.step("%s is killed", p.name)
		w.kill(p)
		w.startPod()
	}
}

func (w *world) kill(p *pod) {
	p.dead, w.pods = true, slices.DeleteFunc(w.pods, func(other *pod) bool { return other == p })
	w.checker.noteTrouble()
	w.checker.excuseLosses("the pod that had it has ended")
}

func replacePod(w *world) {
	p := w.somePod()
	if p == nil {
		return
	}
	w.step("%s gets SIGTERM", p.name)
	w.stop(p, func(err error) {
		// A pod may exit with the only copy of a token and no error only if it could not ask Redis, or was not told in time.
		if troubled := max(w.redis.downUntil, w.redis.flakyUntil, p.link.cutUntil, w.overwritten, w.checker.rolledBack) >= p.closedAt; err != nil || troubled {
			return
		}
		for _, user := range w.users {
			e := w.checker.expected[user]
			if e.latest != nil && !e.excused && slices.Equal(w.checker.holders(user), []*pod{p}) && !w.checker.is(user, w.checker.stored(user)) {
				w.fail("%s exited with 0, and with the only copy of the grant of %s", p.name, user)
			}
		}
	})
	w.startPod()
}

// rollBack makes Redis lose writes, as when it is emptied, is restored from a snapshot, or fails over to a
// replica that lags.
func rollBack(w *world) {
	earlier, age := empty(), never
	if w.chance(0.7) {
		earlier, age = w.redis.clone(), pick(w.loop, w.between(0, 2*time.Second), w.between(5*time.Second, 40*time.Second))
		// Other faults go on meanwhile.
		w.operator.Go(func() {
			w.operator.sleep(age)
			w.restore(earlier, fmt.Sprint("goes back by ", age))
		})
		w.pending = max(w.pending, w.now+age)
		return
	}
	w.restore(earlier, "is emptied")
}

func (w *world) restore(earlier contents, how string) {
	w.step("Redis %s", how)
	w.redis.contents = earlier
	w.checker.noteRollback()
}

// someUser returns a user for an operator to work on, or "" if Redis takes no writes.
func (w *world) someUser() string {
	if w.awaitTokenCall(); w.now < max(w.redis.downUntil, w.redis.readOnlyUntil) {
		return ""
	}
	return pick(w.loop, w.users[:min(len(w.users), 5)]...)
}

// command returns a process that makes one change and ends, and so holds nothing afterwards.
func (w *world) command() *store.Parts { return w.newParts(w.operator, w.redis.Memory, "command", nil) }

// storeTokens stores tokens with a command, or writes them as another application would.
func (w *world) storeTokens(user string, t grant.Tokens, plain bool) {
	w.step("%s is given %s; as a plain record: %v", user, t.Refresh.Reveal(), plain)
	if !plain {
		testrig.Must(w.command().Editor.Put(context.Background(), user, t))
		return
	}
	w.redis.records[user] = secret.New(fmt.Sprintf(`{"access_token":%q,"refresh_token":%q,"expires_at":%d,"account_id":%q}`,
		t.Access.Reveal(), t.Refresh.Reveal(), t.ExpiresAt.Unix(), t.Account))
}

func (w *world) authorize(user string, plain bool) {
	a := w.harvest.authorize(user)
	w.storeTokens(user, a.original, plain)
	w.checker.expected[user] = &expectation{latest: a}
}

func reauthorize(w *world) {
	if user := w.someUser(); user != "" {
		w.authorize(user, w.chance(0.5))
	}
}

func remove(w *world) {
	user := w.someUser()
	if user == "" {
		return
	}
	// A DEL says nothing about a state that Redis does not have at the time.
	r := w.checker.stored(user)
	plain := w.chance(0.5) && !r.Provisional && !r.Empty() && w.now-w.checker.rolledBack > time.Minute && w.checker.is(user, r)
	if w.step("%s is deleted; by DEL: %v", user, plain); plain {
		delete(w.redis.records, user)
		w.checker.expected[user] = &expectation{deleted: r.History.EditedAt}
		return
	}
	testrig.Must(w.command().Editor.Delete(context.Background(), user))
	w.checker.expected[user] = &expectation{deleted: epoch.Add(w.now - 1)}
}

func deployJob(w *world) {
	if user := w.someUser(); user != "" && w.checker.expected[user].latest != nil {
		w.overwritten = w.now
		w.storeTokens(user, w.checker.expected[user].latest.original, w.chance(0.6))
		w.checker.excuseLosses("the only copy was overwritten")
	}
}

func refreshByHand(w *world) {
	if p, user := w.somePod(), pick(w.loop, w.users...); p != nil {
		w.step("%s is told to refresh %s", p.name, user)
		p.Go(func() { _, _ = p.Tokens.Refresh(context.Background(), user, false) })
	}
}

// askForEveryone brings a crowd into the other faults. With many users, some must queue.
func askForEveryone(w *world) {
	p := w.somePod()
	if p == nil {
		return
	}
	w.step("%s is asked for every user at once, and each token is refused", p.name)
	for _, user := range w.users {
		p.Go(func() {
			if r, err := p.Tokens.Token(context.Background(), user); err == nil {
				_, _ = p.Tokens.Renew(context.Background(), user, r.Access)
			}
		})
	}
}
