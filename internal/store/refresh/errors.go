package refresh

import (
	"errors"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// These are the causes of errors that say nothing about the grant. Test for them with errors.Is.
var (
	// ErrStopped means that the breaker has stopped refreshing, or that this pod is backing off.
	ErrStopped = errors.New("refreshing is stopped")
	// ErrBusy means that the limit on concurrent token calls left no room in time.
	ErrBusy = errors.New("other token calls are in flight")
)

var (
	// ErrNoClient means that this process has no OAuth client, and so cannot refresh at all.
	ErrNoClient = problem.New(problem.RefreshFailed,
		"This grant needs a refresh, which takes an OAuth application. Set HARVEST_CLIENT_ID and HARVEST_CLIENT_SECRET.")
	// ErrStillRefreshing means that the caller's wait has timed out. The refresh itself goes on.
	ErrStillRefreshing = &problem.Error{
		Code:       problem.RefreshFailed,
		Message:    "The refresh of this grant is taking too long. It goes on in the background, so try again shortly.",
		RetryAfter: time.Second,
	}

	errNothingToRefresh = problem.New(problem.BadRequest,
		"This grant has no refresh token, so there is nothing to refresh. Store a new grant to replace its access token.")
	errNotAdmitted      = notAdmittedError(time.Second)
	errTakeoverDeferred = ErrStillRefreshing.Because(errors.New("another pod's refresh is unfinished"))
	errUnsaved          = records.ErrUnavailable.Because(errors.New("the last refresh is not saved yet"))
)

// ExplainNoToken returns the error for a caller to whom Await has returned record without a new token.
func (rf *Refresher) ExplainNoToken(record *grant.Record, now time.Time) error {
	switch state := record.State(now); {
	case state == grant.NeedsReauthorization:
		return grant.ErrReauthorize
	case state == grant.RefreshFailing:
		return LastFailure(record, now)
	case record.Refresh.Empty():
		return errNothingToRefresh
	case !rf.HasClient():
		return ErrNoClient
	default:
		return ErrStillRefreshing
	}
}

// LastFailure returns the error for record's last token call, which failed without showing that the grant is dead.
func LastFailure(record *grant.Record, now time.Time) error {
	coolDownLeft := record.RefreshAt(now, 0).Sub(now)
	return callFailedError(record.LastError, coolDownLeft)
}

func callFailedError(reason string, retryAfter time.Duration) *problem.Error {
	return &problem.Error{
		Code: problem.RefreshFailed,
		Message: "Harvest did not renew this user's token: " + reason + ". The grant is kept and will be tried again; " +
			"if this lasts, check HARVEST_CLIENT_ID, HARVEST_CLIENT_SECRET and Harvest's status.",
		RetryAfter: retryAfter,
	}
}

func notAdmittedError(retryAfter time.Duration) error {
	return &problem.Error{
		Code: problem.RefreshFailed,
		Message: "Other grants are being refreshed, and this one did not get its turn in time. " +
			"The grant is kept, so try again after the time that Retry-After gives.",
		Cause:      ErrBusy,
		RetryAfter: retryAfter,
	}
}

func stoppedError(reason string, retryAfter time.Duration) error {
	return &problem.Error{
		Code: problem.RefreshFailed,
		Message: "Refreshing is stopped for all users, because " + reason + ". " +
			"The grant is kept, and refreshing resumes by itself; check Harvest's status.",
		Cause:      ErrStopped,
		RetryAfter: retryAfter,
	}
}
