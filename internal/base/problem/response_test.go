package problem

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func written(e *Error) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	e.Write(w)
	return w
}

func TestTheCallerSeesTheCodeAndMessageAndOnlyTheLogSeesTheCause(t *testing.T) {
	shared := New(StoreUnavailable, `Try "again".`)
	cause := errors.New("inner detail")
	e := shared.Because(cause)
	if shared.Cause != nil || !errors.Is(e, cause) || e.Error() != `Try "again". (inner detail)` {
		t.Errorf("got %v from %v", e, shared)
	}

	w := written(e)
	if want := `{"error":"store_unavailable","message":"Try \"again\"."}` + "\n"; w.Body.String() != want {
		t.Errorf("got the body %s, want %s", w.Body, want)
	}
	for name, want := range map[string]string{
		"Content-Type":           "application/json",
		"Cache-Control":          "no-store",
		"X-Content-Type-Options": "nosniff",
		"Proxy-Status":           `harvest-proxy; error=proxy_internal_error; details="store_unavailable"`,
	} {
		if got := w.Header().Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestEveryCodeHasAnErrorStatusAndEvery401AChallenge(t *testing.T) {
	for _, code := range Codes() {
		w := written(New(code, "message"))
		if w.Code < 400 || w.Code != code.Status() || strings.Contains(w.Header().Get("Proxy-Status"), "error=;") {
			t.Errorf("%s: got %d with %v", code, w.Code, w.Header())
		}
		if challenged := w.Header().Get("WWW-Authenticate") != ""; challenged != (w.Code == http.StatusUnauthorized) {
			t.Errorf("%s: got %d with %v", code, w.Code, w.Header())
		}
	}
	w := httptest.NewRecorder()
	New(NotConnected, "message").WriteStatus(w, http.StatusNotFound)
	if w.Code != http.StatusNotFound || w.Header().Get("WWW-Authenticate") != "" {
		t.Errorf("with another status, got %d with %v", w.Code, w.Header())
	}
}

func TestRetryAfterIsRoundedUpAndComesWithEvery429And503(t *testing.T) {
	for _, row := range []struct {
		code Code
		wait time.Duration
		want string
	}{
		{RateLimited, 0, "1"},
		{Overloaded, -time.Minute, "1"},
		{RateLimited, 2 * time.Second, "2"},
		{RateLimited, 2*time.Second + time.Millisecond, "3"},
		{RefreshFailed, 45 * time.Second, "45"},
		{RefreshFailed, 0, ""},
	} {
		w := written(&Error{Code: row.code, RetryAfter: row.wait})
		if got := w.Header().Get("Retry-After"); got != row.want {
			t.Errorf("%s with %v: got %q, want %q", row.code, row.wait, got, row.want)
		}
	}
}

// A thirdPartyError is an error as a program outside this module can make one.
type thirdPartyError string

func (e thirdPartyError) Error() string     { return "its own text" }
func (e thirdPartyError) ErrorCode() string { return string(e) }

func TestTheTextOfAnErrorReachesTheCallerOnlyWithAKnownCode(t *testing.T) {
	fallback := New(UpstreamUnreachable, "the fallback")
	for err, want := range map[error]string{
		fmt.Errorf("wrapped: %w", New(Forbidden, "its message")):   "forbidden: its message",
		fmt.Errorf("wrapped: %w", thirdPartyError("rate_limited")): "rate_limited: its own text",
		thirdPartyError("no_such_code"):                            "upstream_unreachable: the fallback",
		errors.New("its own text"):                                 "upstream_unreachable: the fallback",
	} {
		e := From(err, fallback)
		if got := e.ErrorCode() + ": " + e.Message; got != want {
			t.Errorf("%v: got %q, want %q", err, got, want)
		}
	}
}
