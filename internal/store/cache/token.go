package cache

import (
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
)

// brief is how long a caller who has a token waits for a better one.
const brief = refresh.Patience / 4

// Token returns user's record with an access token to send. It waits for a
// refresh only when there is none; one that is merely due starts in the background.
func (c *Cache) Token(ctx context.Context, user string) (*grant.Record, error) {
	r, err := c.current(ctx, user, c.TTL)
	if err != nil {
		return nil, err
	}
	now := c.Records.Now()
	if !r.Usable(now) {
		return c.replace(ctx, user, refresh.Demand{Trigger: refresh.Expired}, refresh.Patience)
	}
	if r.Due(now, c.Records.Ahead) && c.Sched.Uptime() >= c.Held.shelf.peek(user).quietUntil {
		c.Refresher.Start(user)
	}
	return r, nil
}

// SettledToken is Token for a request that cannot be sent twice. A refresh may
// kill the old token, so it goes by Redis rather than the cache, and gives a
// refresh that is due a few seconds to finish.
func (c *Cache) SettledToken(ctx context.Context, user string) (*grant.Record, error) {
	r, err := c.current(ctx, user, 0)
	if err != nil {
		return nil, err
	}
	if now := c.Records.Now(); r.Usable(now) && r.Due(now, c.Records.Ahead) {
		// Whatever comes of it, Token goes by what is known afterwards.
		_, _ = c.Refresher.Await(ctx, user, refresh.Demand{Trigger: refresh.Ahead}, brief)
	}
	return c.Token(ctx, user)
}

// Renew follows a 401 to the token rejected. It returns a newer stored token,
// or that of a refresh under way, or else refreshes. It returns the same token
// when nothing can be done about the 401, which need not be the token's fault.
func (c *Cache) Renew(ctx context.Context, user string, rejected secret.Value) (*grant.Record, error) {
	d := refresh.Demand{Trigger: refresh.Unauthorized, Stale: rejected}
	newer := func(r *grant.Record) bool { return r != nil && r.Usable(c.Records.Now()) && r.Access != rejected }
	if known := c.Held.Record(user); newer(known) && !known.Due(c.Records.Now(), c.Records.Ahead) {
		return known, nil
	}
	// A newer token that is itself due is refreshed first, but does not wait long for that.
	if r, err := c.replace(ctx, user, d, brief); !errors.Is(err, refresh.ErrStillRefreshing) {
		return r, err
	}
	if r, _ := c.current(ctx, user, 0); newer(r) {
		return r, nil
	}
	return c.replace(ctx, user, d, refresh.Patience)
}

// replace waits for a token that can be sent, or says why there is none.
func (c *Cache) replace(ctx context.Context, user string, d refresh.Demand, patience time.Duration) (*grant.Record, error) {
	r, err := c.Refresher.Await(ctx, user, d, patience)
	if err != nil {
		return nil, err
	}
	// A healthy grant's rejected token is returned as it is, for the 401 to be passed on.
	if now := c.Records.Now(); !r.Usable(now) || r.Access == d.Stale && r.State(now) != grant.Active {
		return nil, c.Refresher.WhyNot(r, now)
	}
	return r, nil
}

// Refresh refreshes user's grant now, even if it is not due, is cooling down or is marked.
// oneOfMany is as in refresh.Demand.
func (c *Cache) Refresh(ctx context.Context, user string, oneOfMany bool) (*grant.Record, error) {
	before, err := c.current(ctx, user, 0)
	if err != nil {
		return nil, err
	}
	d, began := refresh.Demand{Trigger: refresh.Manual, Stale: before.Access, OneOfMany: oneOfMany}, c.Sched.Uptime()
	r, err := c.Refresher.Await(ctx, user, d, refresh.Patience)
	for oneOfMany && c.awaitTurn(ctx, err, c.Sched.Uptime()-began) {
		r, err = c.Refresher.Await(ctx, user, d, refresh.Patience)
	}
	if err != nil {
		return nil, err
	}
	switch {
	case r.Access != before.Access || r.RefreshedAt.After(before.RefreshedAt):
		return r, nil
	case r.RetryAt.After(before.RetryAt):
		// Even for a marked grant, such a failure is no reason to have the person connect again.
		return nil, refresh.LastFailure(r, c.Records.Now())
	}
	return nil, c.Refresher.WhyNot(r, c.Records.Now())
}

// awaitTurn waits out other pods' token calls, or a short stop of the breaker, if err is
// one of those. It reports whether to try again. waited is the time that has gone into that.
func (c *Cache) awaitTurn(ctx context.Context, err error, waited time.Duration) bool {
	const longestStop, longestBusy = 10 * time.Second, 2 * time.Minute
	switch {
	case errors.Is(err, refresh.ErrBusy):
		return waited < longestBusy && sched.Sleep(ctx, c.Sched, c.Sched.Jitter(refresh.Poll))
	case errors.Is(err, refresh.ErrStopped):
		wait := max(refresh.Poll, problem.From(err, refresh.ErrStillRefreshing).RetryAfter)
		return waited+wait <= longestStop && sched.Sleep(ctx, c.Sched, wait)
	}
	return false
}
