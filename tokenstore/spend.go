package tokenstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// spend makes the one token call for base, and stores what came of it.
func (s *Store) spend(user string, f *flight, base record) (*record, error) {
	if now := time.Now(); f.demand.trigger == triggerUnauthorized && !s.due(&base, now) {
		base.ForcedAt = now
	}
	s.mu.Lock()
	f.spent = true
	s.mu.Unlock()

	ctx, cancel := context.WithTimeout(s.alive, s.timing.tokenCall)
	token, err := s.cfg.Refresh(ctx, base.refresh.Reveal())
	cancel()

	next, result := s.outcome(base, token, err)
	s.meters.Refreshes.WithLabelValues(string(f.demand.trigger), result).Inc()
	// A write to the log can block or kill, so it waits until the tokens are safe.
	defer s.logRefresh(user, f.demand.trigger, result, &next)

	if next.access != base.access || next.refresh != base.refresh {
		return s.saveUntilDone(user, f, &base, &next)
	}
	// No new token is at stake, so one try will do.
	s.mu.Lock()
	f.spent = false
	s.mu.Unlock()
	r, err := s.save(user, &base, &next)
	if problem.Is(err, problem.StoreUnavailable) {
		s.remember(user, &next, time.Now())
		return &next, nil
	}
	return r, err
}

func (s *Store) logRefresh(user string, why trigger, result string, r *record) {
	log := s.cfg.Log.With("user", user, "trigger", why)
	switch result {
	case resultSuccess:
		log.Info("grant refreshed", "expires_at", r.expiresAt)
	case resultInvalidGrant:
		log.Warn("Harvest refused the refresh token")
	default:
		log.Warn("refresh failed", "error", r.LastError, "retry_at", r.RetryAt)
	}
}

// outcome returns r as it stands after a token call.
func (s *Store) outcome(r record, token *oauth2.Token, err error) (_ record, result string) {
	now := time.Now()
	if err == nil {
		if token.RefreshToken != "" {
			r.refresh = secret.New(token.RefreshToken)
		}
		if token.AccessToken != "" && sendable(token.AccessToken) {
			r.access, r.issuedAt, r.expiresAt = secret.New(token.AccessToken), now, token.Expiry
			if !r.expiresAt.After(now) {
				// Without a future expiry, the grant would be due again at once.
				r.expiresAt = now.Add(time.Hour)
			}
			r.bookkeeping = bookkeeping{ID: r.ID, RefreshedAt: now, ForcedAt: r.ForcedAt, AccountsAt: r.AccountsAt}
			return r, resultSuccess
		}
		err = errors.New("the token endpoint gave no usable access token")
	}

	result, r.LastError = resultError, err.Error()
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		r.LastError = "the token endpoint answered " + refusal.ErrorCode
		switch refusal.ErrorCode {
		case resultInvalidGrant:
			if !r.marked() {
				r.MarkedAt = now
			}
			return r, resultInvalidGrant
		case resultInvalidClient:
			result = resultInvalidClient
		}
	}
	coolDown := min(s.timing.coolDown<<min(r.Failures, 16), s.timing.maxCoolDown)
	r.Failures, r.RetryAt = r.Failures+1, now.Add(coolDown+rand.N(coolDown/4))
	return r, result
}
