package tokenstore

import (
	"errors"
	"net"
	"net/http"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/once"
	"harvest-proxy/internal/store/grant"
)

// replyOf says what the result of Config.Refresh means for the refresh token.
// Whatever does not rule it out may have used the token up.
func replyOf(token *oauth2.Token, err error) grant.Reply {
	if err == nil {
		return grant.Issue(token.AccessToken, token.RefreshToken, time.Until(token.Expiry))
	}
	reply, status := grant.Reply{Outcome: grant.Doubtful, Why: err.Error()}, 0
	if answer, ok := errors.AsType[*harvest.NoTokenError](err); ok {
		status, reply.RetryAfter = answer.Status, answer.RetryAfter
	}
	var code string
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		code, reply.Why = refusal.ErrorCode, "the token endpoint answered "+refusal.ErrorCode
		if res := refusal.Response; res != nil {
			status, reply.RetryAfter = res.StatusCode, harvest.RetryAfter(res.Header)
		}
	}
	switch {
	case notSent(err):
		reply.Outcome = grant.NotSent
	case status == http.StatusTooManyRequests:
		reply.Outcome = grant.Throttled
	case status >= http.StatusInternalServerError:
	case code == "invalid_grant":
		reply.Outcome = grant.Rejected
	case code == "invalid_client":
		reply.Outcome = grant.BadClient
	case code != "":
		reply.Outcome = grant.Refused
	}
	return reply
}

func notSent(err error) bool {
	_, unconnected := errors.AsType[once.NotSentError](err)
	failed, ok := errors.AsType[*net.OpError](err)
	return unconnected || ok && (failed.Op == "dial" || failed.Op == "proxyconnect")
}
