package refresh

import (
	"errors"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// The causes of errors that have nothing to do with the grant.
var (
	ErrStopped = errors.New("refreshing is stopped")
	ErrBusy    = errors.New("other token calls are in flight")
)

var (
	// ErrNoClient is for a process that cannot refresh at all.
	ErrNoClient = problem.New(problem.RefreshFailed,
		"This grant needs a refresh, which takes an OAuth application. Set HARVEST_CLIENT_ID and HARVEST_CLIENT_SECRET.")
	errNothingToRefresh = problem.New(problem.BadRequest,
		"This grant has no refresh token, so there is nothing to refresh. Store a new grant to replace its access token.")
	// ErrStillRefreshing ends a wait, though not the refresh.
	ErrStillRefreshing = problem.New(problem.RefreshFailed,
		"The refresh of this grant is taking too long. It goes on in the background, so try again shortly.")
	errBusy = &problem.Error{
		Code: problem.RefreshFailed, Cause: ErrBusy, RetryAfter: time.Second,
		Message: "This grant's refresh did not get its turn in time. The grant is kept, so try again shortly.",
	}
	errContested = ErrStillRefreshing.Because(errors.New("another pod's refresh is unfinished"))
	errUnsaved   = records.ErrUnavailable.Because(errors.New("the last refresh is not saved yet"))
)

// WhyNot explains why a demand has left r without a new token.
func (rf *Refresher) WhyNot(r *grant.Record, now time.Time) error {
	switch state := r.State(now); {
	case state == grant.NeedsReauthorization:
		return grant.ErrReauthorize
	case state == grant.RefreshFailing:
		return LastFailure(r, now)
	case r.Refresh.Empty():
		return errNothingToRefresh
	case !rf.HasClient():
		return ErrNoClient
	default:
		return ErrStillRefreshing
	}
}

// LastFailure is the error of r's last token call, which has given no verdict on the grant.
func LastFailure(r *grant.Record, now time.Time) error {
	return failed(r.LastError, r.RefreshAt(now, 0).Sub(now))
}

func failed(why string, retryAfter time.Duration) *problem.Error {
	return &problem.Error{
		Code: problem.RefreshFailed,
		Message: "Harvest did not renew this user's token: " + why +
			". The grant is kept and will be tried again; if this lasts, check HARVEST_CLIENT_ID, HARVEST_CLIENT_SECRET and Harvest's status.",
		RetryAfter: retryAfter,
	}
}

func stopped(why string, retryAfter time.Duration) error {
	return &problem.Error{
		Code: problem.RefreshFailed, Cause: ErrStopped, RetryAfter: retryAfter,
		Message: "Refreshing is stopped for all users, because " + why + ". The grant is kept, and refreshing resumes by itself; check Harvest's status.",
	}
}
