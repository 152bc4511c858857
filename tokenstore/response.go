package tokenstore

import (
	"errors"
	"net"
	"net/http"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/store/grant"
)

// responseOf says what the result of Config.Refresh means for the refresh token.
// Unless an error rules it out, the call may have used the token up.
func responseOf(token *oauth2.Token, err error) grant.Response {
	if err == nil {
		return grant.IssuedResponse(token.AccessToken, token.RefreshToken, time.Until(token.Expiry))
	}
	resp := grant.Response{Reason: err.Error()}
	var httpStatus int
	var oauthCode string
	if noToken, ok := errors.AsType[*harvest.NoTokenError](err); ok {
		httpStatus = noToken.Status
		resp.RetryAfter = noToken.RetryAfter
	}
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		oauthCode = refusal.ErrorCode
		resp.Reason = "the token endpoint answered " + refusal.ErrorCode
		if refusal.Response != nil {
			httpStatus = refusal.Response.StatusCode
			resp.RetryAfter = harvest.RetryAfter(refusal.Response.Header)
		}
	}
	resp.Outcome = outcomeOf(err, httpStatus, oauthCode)
	return resp
}

// outcomeOf classifies a failed token call. httpStatus and oauthCode are zero if the call gave none.
func outcomeOf(err error, httpStatus int, oauthCode string) grant.Outcome {
	switch {
	case wasNotSent(err):
		return grant.NotSent
	case httpStatus == http.StatusTooManyRequests:
		return grant.Throttled
	case httpStatus >= http.StatusInternalServerError:
		// A server that fails may have spent the token first, whatever its body says.
		return grant.UnknownOutcome
	case oauthCode == "invalid_grant":
		return grant.InvalidGrant
	case oauthCode == "invalid_client":
		return grant.BadClient
	case oauthCode != "":
		return grant.Refused
	default:
		return grant.UnknownOutcome
	}
}

// wasNotSent reports whether err shows that the request never left this process.
func wasNotSent(err error) bool {
	if _, ok := errors.AsType[once.NotSentError](err); ok {
		return true
	}
	netErr, ok := errors.AsType[*net.OpError](err)
	return ok && (netErr.Op == "dial" || netErr.Op == "proxyconnect")
}
