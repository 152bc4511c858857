package tokenstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/store/grant"
)

func TestOnlyAFailureThatRulesItOutHasNotUsedTheToken(t *testing.T) {
	refusal := func(status int, code string) error {
		return &oauth2.RetrieveError{ErrorCode: code, Response: &http.Response{StatusCode: status, Header: http.Header{"Retry-After": {"7"}}}}
	}
	for i, c := range []struct {
		err  error
		want grant.Outcome
	}{
		{errors.New("anything"), grant.UnknownOutcome},
		{context.DeadlineExceeded, grant.UnknownOutcome},
		{&net.OpError{Op: "read", Err: errors.New("reset")}, grant.UnknownOutcome},
		{&harvest.NoTokenError{Status: 200}, grant.UnknownOutcome},
		{&harvest.NoTokenError{Status: 408}, grant.UnknownOutcome},
		{&harvest.NoTokenError{Status: 504}, grant.UnknownOutcome},
		{refusal(503, "invalid_grant"), grant.UnknownOutcome},
		{&harvest.NoTokenError{Status: 403}, grant.UnknownOutcome},
		{refusal(400, "invalid_request"), grant.Refused},
		{refusal(400, "invalid_grant"), grant.InvalidGrant},
		{refusal(401, "invalid_client"), grant.BadClient},
		{refusal(429, ""), grant.Throttled},
		{fmt.Errorf("wrapped: %w", &net.OpError{Op: "dial", Err: errors.New("refused")}), grant.NotSent},
	} {
		if got := responseOf(nil, c.err).Outcome; got != c.want {
			t.Errorf("case %d: got %v, want %v", i, got, c.want)
		}
	}
	if pause := responseOf(nil, refusal(429, "")).RetryAfter; pause != 7*time.Second {
		t.Errorf("the pause is %v", pause)
	}
}
