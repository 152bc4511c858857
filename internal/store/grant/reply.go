package grant

import (
	"time"

	"harvest-proxy/internal/secret"
)

// An Outcome is what a token call says about the refresh token that it sent.
type Outcome int

// The outcomes.
const (
	// Doubtful means that Harvest may have used the token up, and its successor is lost.
	Doubtful Outcome = iota
	// Issued means that the reply holds a new token.
	Issued
	// Rejected is invalid_grant: Harvest says that the token is dead.
	Rejected
	// Refused is any other clear refusal of this request.
	Refused
	// Throttled means that Harvest has asked for fewer calls.
	Throttled
	// BadClient is invalid_client. Like NotSent, it is the calling pod's own trouble.
	BadClient
	// NotSent means that the request never left the pod.
	NotSent
)

// OwnTrouble reports whether another pod could do better at once.
func (o Outcome) OwnTrouble() bool { return o == BadClient || o == NotSent }

// A Reply is what came of a token call.
type Reply struct {
	Outcome Outcome
	// Access and Refresh are the new tokens. Either may be empty.
	Access, Refresh secret.Value
	// Life is how long Access lasts.
	Life time.Duration
	// RetryAfter is the pause that Harvest has asked for, if any.
	RetryAfter time.Duration
	// Why says what went wrong, if there is no Access. It holds no secret.
	Why string
}

// Issue returns the Reply for these tokens, whose access token lasts for life.
func Issue(access, refresh string, life time.Duration) Reply {
	reply := Reply{Outcome: Issued, Refresh: secret.New(refresh), Life: life}
	if life <= 0 {
		// Without a future expiry, the grant would be due again at once.
		reply.Life = time.Hour
	}
	if access != "" && sendable(access) {
		reply.Access = secret.New(access)
		return reply
	}
	if reply.Why = "the token endpoint gave no usable access token"; refresh == "" {
		reply.Outcome = Doubtful
	}
	return reply
}

// The cool-down after a failed refresh doubles from the first of these to the second.
const firstCoolDown, maxCoolDown = 2 * time.Second, 45 * time.Second

// After returns r as it stands after a token call. inBurst means that other grants
// have just been marked too. jitter returns a random duration up to its argument.
func (r Record) After(reply Reply, inBurst bool, now time.Time, jitter func(time.Duration) time.Duration) Record {
	before := r.Tokens
	r.History.SentAt = time.Time{}
	if !reply.Refresh.Empty() {
		r.Refresh = reply.Refresh
	}
	switch {
	case !reply.Access.Empty():
		r.Access, r.IssuedAt, r.ExpiresAt = reply.Access, now, now.Add(reply.Life)
		r.Bookkeeping = Bookkeeping{ID: r.ID, Generation: r.Generation, RefreshedAt: now, ForcedAt: r.ForcedAt, AccountsAt: r.AccountsAt}
	case reply.Outcome == Rejected:
		r.Reject(reply.Why, inBurst, now)
	case reply.Outcome.OwnTrouble():
		// The failure shows, but holds no other pod back.
		r.Failures, r.RetryAt, r.LastError = max(1, r.Failures), now, reply.Why
	default:
		// The cool-down runs on past a pause for all, so that other grants get the first turn.
		coolDown := min(firstCoolDown<<min(r.Failures, 16), maxCoolDown)
		r.Failures, r.RetryAt, r.LastError = r.Failures+1, now.Add(reply.RetryAfter+coolDown+jitter(coolDown/4)), reply.Why
		r.InDoubt = reply.Outcome == Doubtful || r.InDoubt && reply.Outcome != Issued
		if r.Marked() {
			r.CheckedAt = now
		}
	}
	if !r.Same(before) {
		r.History = r.History.followedBy(r.Tokens)
		r.ID, r.Generation, r.Outdated = r.History.ID, r.History.Generation, false
	}
	return r
}
