package refresh

import (
	"context"
	"time"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

const (
	// CallTimeout is generous, because giving up on a token call may lose the grant.
	CallTimeout = 40 * time.Second
	// madeUpCallTimeout can be short, because no grant is at stake.
	madeUpCallTimeout = CallTimeout / 4
	// maxConcurrentSaveRetries keeps unsaved grants from taking up every connection to Redis.
	maxConcurrentSaveRetries = 2
)

// The values of the "result" label by which token calls are counted.
const (
	resultSuccess       = "success"
	resultInvalidGrant  = "invalid_grant"
	resultInvalidClient = "invalid_client"
	resultError         = "error"
)

// madeUpToken is a refresh token that no grant has, so a probe with it risks none.
var madeUpToken = secret.New("harvest-proxy-probe")

// sender takes tasks through steps 5 to 7: it makes the token call and stores
// the result. The package comment lists the steps.
type sender struct {
	*Config
	admission *admission
	reauth    *reauthTracker
	// running is all the work that the process waits for when it closes.
	running *sched.WaitGroup
	// savePermits is a semaphore. A retry of a save receives from it first, and sends to it afterwards.
	savePermits chan struct{}
}

func newSender(cfg *Config, admission *admission, reauth *reauthTracker, running *sched.WaitGroup) *sender {
	savePermits := make(chan struct{}, maxConcurrentSaveRetries)
	for range maxConcurrentSaveRetries {
		savePermits <- struct{}{}
	}
	return &sender{Config: cfg, admission: admission, reauth: reauth, running: running, savePermits: savePermits}
}

// send sends before's refresh token, and returns the record as it stands afterwards.
// The breaker must have admitted call, and Redis must have before's SentAt.
func (s *sender) send(t *task, call sharedstate.Call, before grant.Record) (*grant.Record, error) {
	// Step 5: send the refresh token.
	t.tokenSent.Store(true)
	response := s.exchange(t.goal.Trigger, before.Refresh, CallTimeout)
	// A write to the log can block or kill the process, so it waits until the tokens are safe.
	defer s.logResponse(t, response)

	inBurst := false
	if response.Outcome == grant.InvalidGrant && !before.NeedsReauth() {
		inBurst = s.reauth.noteRejection(t.user)
	}
	now := s.Records.Now()
	applyResponse := func(record grant.Record) grant.Record {
		if t.goal.Trigger == Unauthorized && !record.Due(now, s.Records.RefreshAhead) {
			record.ForcedAt = now
		}
		return record.AfterRefresh(response, inBurst, now, s.Sched.Jitter)
	}
	after := applyResponse(before)
	if before.NeedsReauth() && !after.NeedsReauth() {
		defer s.reauth.onRecovered(&before)
	}

	if !after.SameTokens(before.Tokens) {
		return s.saveTokens(t, call, response, &after)
	}

	// No new tokens came back, so nothing is lost if the outcome is never stored.
	t.tokenSent.Store(false)
	s.report(call, response)
	record, err := s.storeOutcome(t.user, &before, applyResponse)
	if records.Unavailable(err) {
		// The callers still learn what the call has shown.
		return &after, nil
	}
	return record, err
}

// saveTokens is steps 6 and 7 after a call that gave new tokens. It returns
// only when Redis has them or a later state of the grant, or the process has closed.
func (s *sender) saveTokens(t *task, call sharedstate.Call, response grant.Response, after *grant.Record) (*grant.Record, error) {
	// The report must not delay the save, and the next token call need not wait for the save.
	var reporting sched.WaitGroup
	reporting.Go(s.Sched, func() { s.report(call, response) })
	stored, err := s.Cache.Save(redisconn.WithPriority(s.UntilClosed), t.user, after)
	if err != nil {
		t.publishUnsaved(after)
	}
	reporting.Wait(context.Background(), s.Sched)
	t.endTurn()
	if err != nil {
		stored, err = s.retrySave(t.user)
		if err != nil {
			return nil, err
		}
	}

	record, err := stored.Found()
	if err != nil {
		return nil, err
	}
	if t.goal.callKind() != sharedstate.Manual {
		s.OnRefreshed(t.user, record)
	}
	return record, nil
}

// retrySave keeps trying to write the tokens that the cache holds for user. It fails only when the process has closed.
func (s *sender) retrySave(user string) (*records.Stored, error) {
	for {
		if !sched.Sleep(s.UntilClosed, s.Sched, PollInterval) {
			return nil, records.ErrClosed
		}
		if !s.Sched.Wait(s.UntilClosed, s.savePermits, sched.Forever) {
			return nil, records.ErrClosed
		}
		stored, err := s.Cache.Sync(redisconn.WithPriority(s.UntilClosed), user)
		s.savePermits <- struct{}{}
		if err == nil {
			return stored, nil
		}
	}
}

// storeOutcome ends a refresh that gave no new tokens, by applying change to the
// stored record. It changes nothing if the tokens or SentAt are no longer
// before's, since the outcome then says nothing about what is stored.
func (s *sender) storeOutcome(user string, before *grant.Record, change func(grant.Record) grant.Record) (*grant.Record, error) {
	write := func() (*grant.Record, error) {
		began := s.Sched.Uptime()
		record, _, err := s.Records.Update(s.UntilClosed, user, func(current *records.Stored) bool {
			if !current.SameTokens(before.Tokens) || !current.History.SentAt.Equal(before.History.SentAt) {
				return false
			}
			current.Record = change(current.Record)
			return true
		})
		if err != nil {
			return nil, err
		}
		s.Cache.Observe(user, record, began)
		return record, nil
	}
	record, err := write()
	if records.Unavailable(err) {
		s.retryInBackground(func() error {
			_, err := write()
			return err
		})
	}
	return record, err
}

// report tells the breaker the outcome of call. If Redis never takes the report,
// the breaker counts the outcome as unknown, which is the safe side.
func (s *sender) report(call sharedstate.Call, response grant.Response) {
	write := func() error { return s.admission.report(s.UntilClosed, call, response) }
	err := write()
	if records.Unavailable(err) {
		s.retryInBackground(write)
	}
}

// retryInBackground repeats a write while Redis is unavailable. It is for writes
// whose loss costs only time and no token, so it gives up after a while.
func (s *sender) retryInBackground(write func() error) {
	deadline := s.Sched.Uptime() + lease.TTL
	s.running.Go(s.Sched, func() {
		for s.Sched.Uptime() < deadline {
			if !sched.Sleep(s.UntilClosing, s.Sched, 2*PollInterval) {
				return
			}
			err := write()
			if !records.Unavailable(err) {
				return
			}
		}
	})
}

// cancelCall undoes step 3 in the background, for a call that will not be made.
func (s *sender) cancelCall(call sharedstate.Call) {
	mayBeAdmitted := !call.Until.IsZero()
	if mayBeAdmitted {
		s.running.Go(s.Sched, func() { s.report(call, grant.Response{Outcome: grant.NotSent}) })
	}
}

// clearSentAt undoes step 4 in the background, for a token that will not be sent.
func (s *sender) clearSentAt(stored *records.Stored) {
	s.running.Go(s.Sched, func() {
		// If this fails, the next refresh is a takeover, which is slower but just as safe.
		_, _ = s.storeOutcome(stored.User, &stored.Record, func(record grant.Record) grant.Record {
			record.History.SentAt = time.Time{}
			return record
		})
	})
}

// probeWithMadeUpToken sends the made-up token to the token endpoint, if the breaker wants a probe.
func (s *sender) probeWithMadeUpToken() {
	call := sharedstate.Call{ID: s.Sched.NewID(), Kind: sharedstate.Probe}
	if err := s.admission.admit(&call, false); err != nil {
		s.cancelCall(call)
		return
	}
	response := s.exchange(Probe, madeUpToken, madeUpCallTimeout)
	s.report(call, response)
}

// exchange makes one call to the token endpoint, and counts it. The call goes on while the process is closing.
func (s *sender) exchange(trigger Trigger, refreshToken secret.Value, timeout time.Duration) grant.Response {
	ctx, cancel := s.Sched.WithTimeout(s.UntilClosed, timeout)
	defer cancel()
	response := s.Exchange(ctx, refreshToken)
	s.admission.updateBackOff(response)
	s.Metrics.Refreshes.WithLabelValues(string(trigger), resultLabel(response)).Inc()
	return response
}

func resultLabel(response grant.Response) string {
	switch {
	case !response.Access.Empty():
		return resultSuccess
	case response.Outcome == grant.InvalidGrant:
		return resultInvalidGrant
	case response.Outcome == grant.BadClient:
		return resultInvalidClient
	default:
		return resultError
	}
}

func (s *sender) logResponse(t *task, response grant.Response) {
	trigger := t.goal.Trigger
	switch {
	case !response.Access.Empty():
		s.Log.Info("grant refreshed", "user", t.user, "trigger", trigger, "expires_at", s.Records.Now().Add(response.Lifetime))
	case response.Outcome == grant.InvalidGrant:
		s.Log.Warn("Harvest refused the refresh token", "user", t.user, "trigger", trigger)
	default:
		unknown := response.Outcome == grant.UnknownOutcome
		s.Log.Warn("refresh failed", "user", t.user, "trigger", trigger, "error", response.Reason, "token_in_doubt", unknown)
	}
}
