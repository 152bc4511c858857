package cache

import (
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
)

const (
	// shortWait is how long a request that has a usable token waits for a refresh to give a better one.
	shortWait = refresh.WaitTimeout / 4
	// maxBusyWait is how long a bulk refresh waits for other token calls to end.
	maxBusyWait = 2 * time.Minute
	// maxBreakerWait is how long a bulk refresh waits for the circuit breaker to admit it.
	maxBreakerWait = 10 * time.Second
)

// Token returns user's record, with an access token to send. It waits for a refresh only when
// there is no usable token. The refresh of a token that is merely due starts in the background.
func (s *TokenSource) Token(ctx context.Context, user string) (*grant.Record, error) {
	r, err := s.lookup(ctx, user, s.TTL)
	if err != nil {
		return nil, err
	}
	now := s.Records.Now()
	if !r.Usable(now) {
		return s.awaitToken(ctx, user, refresh.Goal{Trigger: refresh.Expired}, refresh.WaitTimeout)
	}
	if r.Due(now, s.Records.RefreshAhead) && !s.backingOff(user) {
		s.Refresher.Start(user)
	}
	return r, nil
}

func (s *TokenSource) backingOff(user string) bool {
	return s.Sched.Uptime() < s.Cache.entries.peek(user).backOffUntil
}

// SettledToken is Token for a request that cannot be sent twice. A refresh may
// revoke the old token, so it reads Redis rather than the cache, and gives a
// refresh that is due a few seconds to finish.
func (s *TokenSource) SettledToken(ctx context.Context, user string) (*grant.Record, error) {
	r, err := s.lookup(ctx, user, 0)
	if err != nil {
		return nil, err
	}
	now := s.Records.Now()
	if r.Usable(now) && r.Due(now, s.Records.RefreshAhead) {
		// Whether or not this succeeds, Token returns the best token that is known afterwards.
		_, _ = s.Refresher.Await(ctx, user, refresh.Goal{Trigger: refresh.Ahead}, shortWait)
	}
	return s.Token(ctx, user)
}

// Renew is called when Harvest has responded 401 to the token rejected. It returns a newer
// stored token, or that of a refresh under way, or else refreshes. It returns the same token
// when nothing can be done about the 401, which need not be the token's fault.
func (s *TokenSource) Renew(ctx context.Context, user string, rejected secret.Value) (*grant.Record, error) {
	hasNewerToken := func(r *grant.Record) bool {
		return r != nil && r.Usable(s.Records.Now()) && r.Access != rejected
	}
	cached := s.Cache.Record(user)
	if hasNewerToken(cached) && !cached.Due(s.Records.Now(), s.Records.RefreshAhead) {
		return cached, nil
	}

	// A newer token that is itself due is refreshed first. If that takes long, or the pod is draining,
	// the request uses it as it is.
	goal := refresh.Goal{Trigger: refresh.Unauthorized, Stale: rejected}
	r, err := s.awaitToken(ctx, user, goal, shortWait)
	draining := errors.Is(err, records.ErrClosed)
	if !draining && !errors.Is(err, refresh.ErrStillRefreshing) {
		return r, err
	}
	if stored, _ := s.lookup(ctx, user, 0); hasNewerToken(stored) {
		return stored, nil
	}
	if draining {
		return nil, err
	}
	return s.awaitToken(ctx, user, goal, refresh.WaitTimeout)
}

// awaitToken waits for a refresh to give a token that can be sent, or says why there is none.
func (s *TokenSource) awaitToken(ctx context.Context, user string, goal refresh.Goal, wait time.Duration) (*grant.Record, error) {
	r, err := s.Refresher.Await(ctx, user, goal, wait)
	if err != nil {
		return nil, err
	}
	now := s.Records.Now()
	// The rejected token of an active grant is returned as it is, so that the caller gets Harvest's own 401.
	rejectedAndFailing := r.Access == goal.Stale && r.State(now) != grant.Active
	if !r.Usable(now) || rejectedAndFailing {
		return nil, s.Refresher.ExplainNoToken(r, now)
	}
	return r, nil
}

// Refresh refreshes user's grant now, even if it is not due, is cooling down or needs reauthorization.
// bulk is as in refresh.Goal. Unless it is set, Refresh also waits to learn whose grant it is.
func (s *TokenSource) Refresh(ctx context.Context, user string, bulk bool) (*grant.Record, error) {
	before, err := s.lookup(ctx, user, 0)
	if err != nil {
		return nil, err
	}
	goal := refresh.Goal{Trigger: refresh.Manual, Stale: before.Access, Bulk: bulk}
	began := s.Sched.Uptime()
	after, err := s.Refresher.Await(ctx, user, goal, refresh.WaitTimeout)
	for bulk && s.waitToRetry(ctx, err, s.Sched.Uptime()-began) {
		after, err = s.Refresher.Await(ctx, user, goal, refresh.WaitTimeout)
	}
	if err != nil {
		return nil, err
	}

	refreshed := after.Access != before.Access || after.RefreshedAt.After(before.RefreshedAt)
	switch {
	case refreshed && bulk:
		return after, nil
	case refreshed:
		return s.FindLogin(ctx, user, after), nil
	case after.RetryAt.After(before.RetryAt):
		// The token call failed without saying anything of the grant. Even if the grant
		// needed reauthorization before, this is no reason to have the user connect again.
		return nil, refresh.LastFailure(after, s.Records.Now())
	default:
		return nil, s.Refresher.ExplainNoToken(after, s.Records.Now())
	}
}

// waitToRetry sleeps and reports true if err will soon pass, because it comes from other token calls in
// progress or from a circuit breaker that is about to close. waited is how long the refresh has taken so far.
func (s *TokenSource) waitToRetry(ctx context.Context, err error, waited time.Duration) bool {
	switch {
	case errors.Is(err, refresh.ErrBusy):
		if waited >= maxBusyWait {
			return false
		}
		pause := s.Sched.Jitter(refresh.PollInterval)
		return sched.Sleep(ctx, s.Sched, pause)
	case errors.Is(err, refresh.ErrStopped):
		pause := max(refresh.PollInterval, problem.From(err, refresh.ErrStillRefreshing).RetryAfter)
		if waited+pause > maxBreakerWait {
			return false
		}
		return sched.Sleep(ctx, s.Sched, pause)
	default:
		return false
	}
}
