package grant

import (
	"time"

	"harvest-proxy/internal/base/secret"
)

// An Outcome is what a token call says about the refresh token that it sent.
type Outcome int

// The outcomes of a token call.
const (
	// UnknownOutcome means that Harvest may have used the token up, and its successor is lost.
	UnknownOutcome Outcome = iota
	// Issued means that the response holds a new token.
	Issued
	// InvalidGrant means that Harvest says that the token is dead.
	InvalidGrant
	// Refused is any other clear refusal of this request.
	Refused
	// Throttled means that Harvest has asked for fewer calls.
	Throttled
	// BadClient is invalid_client: the calling pod's client id or secret is wrong.
	BadClient
	// NotSent means that the request never left the pod.
	NotSent
)

// LocalFailure reports whether the fault lies with the calling pod, so that another pod could succeed at once.
func (o Outcome) LocalFailure() bool { return o == BadClient || o == NotSent }

// A Response is the result of a token call.
type Response struct {
	Outcome Outcome
	// Access and Refresh are the new tokens. Either may be empty.
	Access, Refresh secret.Value
	// Lifetime is how long Access lasts.
	Lifetime time.Duration
	// RetryAfter is the pause that Harvest has asked for, if any.
	RetryAfter time.Duration
	// Reason says what went wrong, if there is no Access. It holds no secret.
	Reason string
}

// IssuedResponse returns the Response of a call that gave these tokens. lifetime is that of the access token.
func IssuedResponse(access, refresh string, lifetime time.Duration) Response {
	resp := Response{Outcome: Issued, Refresh: secret.New(refresh), Lifetime: lifetime}
	if lifetime <= 0 {
		// Without a future expiry, the grant would be due again at once.
		resp.Lifetime = time.Hour
	}
	if access != "" && headerSafe(access) {
		resp.Access = secret.New(access)
		return resp
	}
	resp.Reason = "the token endpoint gave no usable access token"
	if refresh == "" {
		resp.Outcome = UnknownOutcome
	}
	return resp
}

// The cool-down after a failed refresh doubles from firstCoolDown up to maxCoolDown.
const (
	firstCoolDown = 2 * time.Second
	maxCoolDown   = 45 * time.Second
)

// AfterRefresh returns r as it stands after a token call. inBurst means that other grants
// have just been rejected too. jitter returns a random duration up to its argument.
func (r Record) AfterRefresh(resp Response, inBurst bool, now time.Time, jitter func(time.Duration) time.Duration) Record {
	before := r.Tokens
	r.History.SentAt = time.Time{}
	if !resp.Refresh.Empty() {
		r.Refresh = resp.Refresh
	}
	switch {
	case !resp.Access.Empty():
		r.Access = resp.Access
		r.IssuedAt = now
		r.ExpiresAt = now.Add(resp.Lifetime)
		r.resetBookkeeping()
		r.RefreshedAt = now
	case resp.Outcome == InvalidGrant:
		r.Reject(resp.Reason, inBurst, now)
	case resp.Outcome.LocalFailure():
		// The grant shows as failing, but has no cool-down that would delay other pods.
		r.Failures = max(1, r.Failures)
		r.RetryAt = now
		r.LastError = resp.Reason
	default:
		r.recordFailure(resp, now, jitter)
	}
	if !r.SameTokens(before) {
		r.History = r.History.afterRefresh(r.Tokens)
		r.ID = r.History.ID
		r.Generation = r.History.Generation
		r.Outdated = false
	}
	return r
}

// recordFailure counts a failed refresh, and starts its cool-down.
func (r *Record) recordFailure(resp Response, now time.Time, jitter func(time.Duration) time.Duration) {
	coolDown := min(firstCoolDown<<min(r.Failures, 16), maxCoolDown)
	coolDown += jitter(coolDown / 4)
	// The cool-down comes on top of a pause that Harvest has asked for, so that other grants go first after it.
	r.RetryAt = now.Add(resp.RetryAfter + coolDown)
	r.Failures++
	r.LastError = resp.Reason
	switch resp.Outcome {
	case UnknownOutcome:
		r.OutcomeUnknown = true
	case Issued:
		// There is a new refresh token, which has not been sent yet.
		r.OutcomeUnknown = false
	}
	if r.NeedsReauth() {
		r.CheckedAt = now
	}
}
