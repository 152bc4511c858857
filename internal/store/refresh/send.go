package refresh

import (
	"time"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// madeUpToken is a refresh token that no grant has, so a probe with it risks none.
var madeUpToken = secret.New("harvest-proxy-probe")

// The results by which token calls are counted.
const resultSuccess, resultInvalidGrant, resultInvalidClient, resultError = "success", "invalid_grant", "invalid_client", "error"

// A sender makes the token calls that the breaker has admitted, and stores what comes of them.
type sender struct {
	*Config
	gate  *gate
	marks *marks
	// running is all the work that the process waits for when it closes.
	running *sched.Group
	// saveRetries keeps unsaved grants from taking up every connection to Redis.
	saveRetries chan struct{}
}

// send makes the one token call for base, whose history says that it is being sent.
func (s *sender) send(f *flight, call fleet.Call, base grant.Record) (*grant.Record, error) {
	f.sent.Store(true)
	reply := s.call(f.demand.Trigger, base.Refresh, callTimeout)
	// A write to the log can block or kill, so it waits until the tokens are safe.
	defer s.log(f, reply)

	inBurst := reply.Outcome == grant.Rejected && !base.Marked() && s.marks.inBurst(f.user)
	now := s.Records.Now()
	outcome := func(r grant.Record) grant.Record {
		if f.demand.Trigger == Unauthorized && !r.Due(now, s.Records.Ahead) {
			r.ForcedAt = now
		}
		return r.After(reply, inBurst, now, s.Sched.Jitter)
	}
	next := outcome(base)
	if base.Marked() && !next.Marked() {
		defer s.marks.cleared(&base)
	}
	if !next.Same(base.Tokens) {
		r, err := s.saveUntilDone(f, &next, func() { s.report(call, reply) })
		if err == nil && f.demand.kind() != fleet.Manual {
			s.Refreshed(f.user, r)
		}
		return r, err
	}
	f.sent.Store(false)
	s.report(call, reply)
	if r, err := s.conclude(f.user, &base, outcome); !records.Unavailable(err) {
		return r, err
	}
	return &next, nil
}

func (s *sender) call(why Trigger, token secret.Value, timeout time.Duration) grant.Reply {
	ctx, cancel := s.Sched.WithTimeout(s.Alive, timeout)
	defer cancel()
	reply := s.Call(ctx, token)
	s.gate.note(reply)
	result := resultError
	switch {
	case !reply.Access.Empty():
		result = resultSuccess
	case reply.Outcome == grant.Rejected:
		result = resultInvalidGrant
	case reply.Outcome == grant.BadClient:
		result = resultInvalidClient
	}
	s.Metrics.Refreshes.WithLabelValues(string(why), result).Inc()
	return reply
}

func (s *sender) log(f *flight, reply grant.Reply) {
	switch user, trigger := f.user, f.demand.Trigger; {
	case !reply.Access.Empty():
		s.Log.Info("grant refreshed", "user", user, "trigger", trigger, "expires_at", s.Records.Now().Add(reply.Life))
	case reply.Outcome == grant.Rejected:
		s.Log.Warn("Harvest refused the refresh token", "user", user, "trigger", trigger)
	default:
		s.Log.Warn("refresh failed", "user", user, "trigger", trigger, "error", reply.Why, "token_in_doubt", reply.Outcome == grant.Doubtful)
	}
}

// saveUntilDone keeps trying to save new tokens, and serves with them
// meanwhile. Only a deletion, a newer authorization or the end of the process
// stops it. It calls tried once the tokens have had their first chance.
func (s *sender) saveUntilDone(f *flight, next *grant.Record, tried func()) (*grant.Record, error) {
	cur, err := s.Memory.Save(s.Alive, f.user, next)
	if err != nil {
		f.serveUnsaved(next)
	}
	tried()
	for err != nil {
		if !sched.Sleep(s.Alive, s.Sched, Poll) || !s.Sched.Wait(s.Alive, s.saveRetries, sched.Forever) {
			return nil, records.ErrClosed
		}
		cur, err = s.Memory.Sync(s.Alive, f.user)
		s.saveRetries <- struct{}{}
	}
	return cur.Found()
}

// conclude stores the outcome of a sending of base that gave no new token. It
// gives way to anything that has happened to the grant since.
func (s *sender) conclude(user string, base *grant.Record, outcome func(grant.Record) grant.Record) (*grant.Record, error) {
	return persist(s, func() (*grant.Record, error) {
		began := s.Sched.Uptime()
		r, _, err := s.Records.Update(s.Alive, user, func(cur *records.Stored) bool {
			if !cur.Same(base.Tokens) || !cur.History.SentAt.Equal(base.History.SentAt) {
				return false
			}
			cur.Record = outcome(cur.Record)
			return true
		})
		if err == nil {
			s.Memory.Observe(user, r, began)
		}
		return r, err
	})
}

func (s *sender) report(call fleet.Call, reply grant.Reply) {
	// A call that is never reported counts as in doubt, which is the safe side.
	_, _ = persist(s, func() (struct{}, error) { return struct{}{}, s.gate.leave(s.Alive, call, reply) })
}

// withdraw gives back the place of a call that is not made, if it may have got one.
func (s *sender) withdraw(call fleet.Call) {
	if !call.Until.IsZero() {
		s.running.Go(s.Sched, func() { s.report(call, grant.Reply{Outcome: grant.NotSent}) })
	}
}

// withdrawNote takes back the word that cur is being sent, which may have landed with only the reply lost.
func (s *sender) withdrawNote(cur *records.Stored) {
	s.running.Go(s.Sched, func() {
		// A note that stays only delays the next refresh.
		_, _ = s.conclude(cur.User, &cur.Record, func(r grant.Record) grant.Record {
			r.History.SentAt = time.Time{}
			return r
		})
	})
}

// persist returns the result of one try. If Redis has failed, it goes on trying
// in the background for a while: no token is at stake, only time.
func persist[T any](s *sender, try func() (T, error)) (T, error) {
	result, err := try()
	if records.Unavailable(err) {
		giveUp := s.Sched.Uptime() + lease.Life
		s.running.Go(s.Sched, func() {
			for s.Sched.Uptime() < giveUp && sched.Sleep(s.Open, s.Sched, 2*Poll) {
				if _, err := try(); !records.Unavailable(err) {
					return
				}
			}
		})
	}
	return result, err
}

// probe asks the token endpoint about a made-up token, if the breaker wants a probe.
func (s *sender) probe() {
	call := fleet.Call{ID: s.Sched.NewID(), Kind: fleet.Probe}
	if s.gate.enter(s.Open, &call, false) != nil {
		s.withdraw(call)
		return
	}
	// No token is at stake, so there is no need to wait long.
	s.report(call, s.call(Probe, madeUpToken, callTimeout/4))
}
