package grant

import (
	"errors"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/secret"
)

// A Result is how a token call ended.
type Result string

// The results. Two of them are also the token endpoint's error codes.
const (
	Success       Result = "success"
	InvalidGrant  Result = "invalid_grant"
	InvalidClient Result = "invalid_client"
	Failure       Result = "error"
)

// The cool-down after a failed refresh doubles from the first of these to the second.
const firstCoolDown, maxCoolDown = 2 * time.Second, 5 * time.Minute

// After returns r as it stands after a token call. jitter returns a random duration up to its argument.
func (r Record) After(token *oauth2.Token, err error, now time.Time, jitter func(time.Duration) time.Duration) (_ Record, result Result) {
	if err == nil {
		if token.RefreshToken != "" {
			r.Refresh = secret.New(token.RefreshToken)
		}
		if token.AccessToken != "" && sendable(token.AccessToken) {
			r.Access, r.IssuedAt, r.ExpiresAt = secret.New(token.AccessToken), now, token.Expiry
			if !r.ExpiresAt.After(now) {
				// Without a future expiry, the grant would be due again at once.
				r.ExpiresAt = now.Add(time.Hour)
			}
			r.Bookkeeping = Bookkeeping{ID: r.ID, RefreshedAt: now, ForcedAt: r.ForcedAt, AccountsAt: r.AccountsAt}
			return r, Success
		}
		err = errors.New("the token endpoint gave no usable access token")
	}

	result, r.LastError = Failure, err.Error()
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		r.LastError = "the token endpoint answered " + refusal.ErrorCode
		switch Result(refusal.ErrorCode) {
		case InvalidGrant:
			if !r.Marked() {
				r.MarkedAt = now
			}
			return r, InvalidGrant
		case InvalidClient:
			result = InvalidClient
		}
	}
	coolDown := min(firstCoolDown<<min(r.Failures, 16), maxCoolDown)
	r.Failures, r.RetryAt = r.Failures+1, now.Add(coolDown+jitter(coolDown/4))
	return r, result
}
