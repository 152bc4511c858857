package tokenstore

import (
	"errors"
	"time"

	"harvest-proxy/internal/problem"
)

var (
	errNotConnected = problem.New(problem.NotConnected,
		"No grant is stored for this user. Check the name, which is case-sensitive. Send them a link from `harvest-proxy connect USER`, or store their tokens with `harvest-proxy grants put USER`.")
	errReauthorize = problem.New(problem.ReauthorizationRequired,
		"This user's grant has expired or was revoked. Send them a link from `harvest-proxy connect USER`, or store new tokens with `harvest-proxy grants put USER`.")
	errNoClient = problem.New(problem.RefreshFailed,
		"This grant needs a refresh, which takes an OAuth application. Set HARVEST_CLIENT_ID and HARVEST_CLIENT_SECRET.")
	errNothingToRefresh = problem.New(problem.BadRequest,
		"This grant has no refresh token, so there is nothing to refresh. Store a new grant to replace its access token.")
	errBadCursor       = problem.New(problem.BadRequest, "That cursor did not come from a list. Start again without one.")
	errStillRefreshing = problem.New(problem.RefreshFailed,
		"The refresh of this grant is taking too long. It goes on in the background, so try again shortly.")
	errAccountRequired = problem.New(problem.AccountRequired,
		"This grant does not reach exactly one Harvest account. Send a Harvest-Account-Id header or an account_id parameter, or store the grant with an account_id.")
	errAccountLookup = problem.New(problem.UpstreamUnreachable,
		"This grant has no account id, and Harvest's account list could not be read. Try again, or send a Harvest-Account-Id header.")
	errUnavailable = &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    "Redis is not answering, or refuses the proxy's commands. Try again shortly; if it lasts, check Redis and REDIS_URL.",
		RetryAfter: time.Second,
	}
	errUnsaved = errUnavailable.Because(errors.New("the last refresh is not saved yet"))
	errClosed  = errUnavailable.Because(errors.New("shutting down"))
)

func unreadable(why error) error {
	return problem.New(problem.GrantUnreadable, "This user's record in Redis cannot be read, and was left as it is: "+why.Error()+
		". If that cannot be put right, replace it with `harvest-proxy grants put USER`.")
}

func refreshFailed(r *record) error {
	return &problem.Error{
		Code: problem.RefreshFailed,
		Message: "Harvest did not renew this user's token: " + r.LastError +
			". The grant is kept and will be tried again; if this lasts, check HARVEST_CLIENT_ID, HARVEST_CLIENT_SECRET and Harvest's status.",
		RetryAfter: time.Until(r.RetryAt),
	}
}
