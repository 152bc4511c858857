package tokenstore

import (
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/secret"
)

// Token returns user's access token, and the grant's account id if it has one.
// It waits for a refresh only when there is no usable token; one that is merely
// due starts in the background.
func (s *Store) Token(ctx context.Context, user string) (token, account string, err error) {
	r, err := s.current(ctx, user, s.cfg.CacheTTL)
	if err != nil {
		return "", "", err
	}
	now := time.Now()
	if !r.usable(now) {
		return s.replace(ctx, user, demand{trigger: triggerExpired})
	}
	if s.due(r, now) && s.cfg.Refresh != nil {
		s.launch(user, demand{trigger: triggerAhead})
	}
	return r.access.Reveal(), r.account, nil
}

// SettledToken is Token for a request that cannot be sent twice. A refresh may
// kill the old token, so it goes by Redis rather than the cache, and gives a
// refresh that is due a few seconds to finish.
func (s *Store) SettledToken(ctx context.Context, user string) (token, account string, err error) {
	r, err := s.current(ctx, user, 0)
	if err != nil {
		return "", "", err
	}
	if now := time.Now(); r.usable(now) && s.due(r, now) {
		brief, cancel := context.WithTimeout(ctx, s.timing.patience/4)
		defer cancel()
		// Whatever comes of it, Token goes by what is known afterwards.
		_, _ = s.await(brief, user, demand{trigger: triggerAhead})
	}
	return s.Token(ctx, user)
}

// Renew is called when Harvest has answered 401 to the token rejected. It
// returns a newer stored token, or that of a refresh under way, or else
// refreshes. It returns the same token when nothing can be done about the 401,
// which need not be the token's fault.
func (s *Store) Renew(ctx context.Context, user, rejected string) (token, account string, err error) {
	d := demand{trigger: triggerUnauthorized, stale: secret.New(rejected)}
	now := time.Now()
	if known := s.recall(user, now).record; known != nil && known.usable(now) && known.access != d.stale && !s.due(known, now) {
		return known.access.Reveal(), known.account, nil
	}
	// A newer token that is itself due is refreshed first, but does not wait long for that.
	brief, cancel := context.WithTimeout(ctx, s.timing.patience/4)
	defer cancel()
	if token, account, err = s.replace(brief, user, d); !errors.Is(err, context.DeadlineExceeded) {
		return token, account, err
	}
	if r, err := s.current(ctx, user, 0); err == nil && r.usable(time.Now()) && r.access != d.stale {
		return r.access.Reveal(), r.account, nil
	}
	return s.replace(ctx, user, d)
}

// replace waits for a token that can be sent, or says why there is none.
func (s *Store) replace(ctx context.Context, user string, d demand) (token, account string, err error) {
	r, err := s.await(ctx, user, d)
	if err != nil {
		return "", "", err
	}
	// A healthy grant's rejected token is returned as it is, for the 401 to be passed on.
	if now := time.Now(); !r.usable(now) || r.access == d.stale && r.state(now) != Active {
		return "", "", s.whyNotRefreshed(r, now)
	}
	return r.access.Reveal(), r.account, nil
}

func (s *Store) whyNotRefreshed(r *record, now time.Time) error {
	switch state := r.state(now); {
	case state == NeedsReauthorization:
		return errReauthorize
	case state == RefreshFailing:
		return refreshFailed(r)
	case r.refresh.Empty():
		return errNothingToRefresh
	case s.cfg.Refresh == nil:
		return errNoClient
	default:
		return errStillRefreshing
	}
}

// Refresh refreshes user's grant now, even if it is not due, is cooling down or is marked.
func (s *Store) Refresh(ctx context.Context, user string) (Status, error) {
	before, err := s.current(ctx, user, 0)
	if err != nil {
		return Status{}, err
	}
	r, err := s.await(ctx, user, demand{trigger: triggerManual, stale: before.access})
	if err != nil {
		return Status{}, err
	}
	if r.access == before.access && !r.RefreshedAt.After(before.RefreshedAt) {
		return Status{}, s.whyNotRefreshed(r, time.Now())
	}
	return r.status(user), nil
}
