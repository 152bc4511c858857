package grant

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
)

func TestParseReadsEachSpelling(t *testing.T) {
	at := time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)
	for fields, want := range map[string]Tokens{
		`"expires_at":"2027-01-04T10:00:00Z","account_id":"123"`:          {ExpiresAt: at, Account: "123"},
		`"expires_at":"2027-01-04T11:00:00+01:00","account_id":123`:       {ExpiresAt: at, Account: "123"},
		`"expires_at":1799056800,"account_id":9007199254740993`:           {ExpiresAt: at, Account: "9007199254740993"},
		`"expires_at":"1799056800","scope":["unknown fields are let be"]`: {ExpiresAt: at},
		`"expires_at":"2027-01-04 11:00:00+0100"`:                         {ExpiresAt: at},
		`"expires_at":1799056800.5`:                                       {ExpiresAt: at.Add(time.Second / 2)},
		`"expires_at":1799056800000`:                                      {ExpiresAt: at},
		`"expires_at":1799056800,"expires_in":60`:                         {ExpiresAt: at},
		`"expires_at":null,"account_id":null,"refresh_token":null`:        {},
		`"expires_at":"0001-01-01T00:00:00Z","account_id":0`:              {},
	} {
		got, err := Parse([]byte("\uFEFF"+`{"access_token":"a+/=",`+fields+"}\r\n"), at)
		if err != nil || got.Access.Reveal() != "a+/=" || !got.ExpiresAt.Equal(want.ExpiresAt) || got.Account != want.Account {
			t.Errorf("%s: got %+v, %v", fields, got, err)
		}
	}
}

func TestParseCountsExpiresInFromNow(t *testing.T) {
	for _, seconds := range []string{`3600`, `3600.0`, `"3600"`} {
		before := time.Now()
		g, err := Parse([]byte(`{"access_token":"a","refresh_token":"r","token_type":"bearer","expires_in":`+seconds+`}`), before)
		if err != nil || !g.IssuedAt.Equal(before) || g.ExpiresAt.Sub(g.IssuedAt) != time.Hour {
			t.Errorf("%s: got %+v, %v", seconds, g, err)
		}
	}
}

func TestParseNamesTheFaultButNoValue(t *testing.T) {
	for input, fault := range map[string]string{
		`SECRET`:                                        "not one JSON object",
		`["SECRET"]`:                                    "not one JSON object",
		`{"access_token":"SECRET"} {}`:                  "not one JSON object",
		`{"token":"SECRET"}`:                            "neither",
		`{"access_token":["SECRET"]}`:                   "access_token has the wrong type",
		`{"access_token":"Bearer SECRET"}`:              "access_token holds",
		`{"access_token":"SECRET\nX: y"}`:               "access_token holds",
		`{"access_token":"a","expires_at":"SECRET"}`:    "expires_at",
		`{"access_token":"a","expires_at":"Inf"}`:       "expires_at",
		`{"access_token":"a","expires_at":-5}`:          "expires_at",
		`{"access_token":"a","expires_in":"SECRET"}`:    "expires_in",
		`{"access_token":"a","account_id":1.2E+7}`:      "account_id",
		`{"access_token":"a","account_id":"SECRET\n1"}`: "account_id",
		`{"access_token":"a","account_id":true}`:        "account_id",
	} {
		_, err := Parse([]byte(input), time.Now())
		if text := fmt.Sprint(err); !strings.Contains(text, fault) || strings.Contains(text, "SECRET") {
			t.Errorf("%s: got %q, want %q", input, text, fault)
		}
	}
}

func TestRefreshIsAheadOfExpiryButNotBeforeHalfLife(t *testing.T) {
	start := time.Now()
	for _, c := range []struct {
		life, want time.Duration
		ageIsKnown bool
	}{
		{18 * time.Hour, 14 * time.Hour, true},
		{time.Hour, 30 * time.Minute, true},
		{time.Hour, -3 * time.Hour, false},
	} {
		r := Record{Tokens: Tokens{Access: secret.New("a"), Refresh: secret.New("r"), ExpiresAt: start.Add(c.life)}}
		if c.ageIsKnown {
			r.IssuedAt = start
		}
		if got := r.RefreshAt(start, 4*time.Hour).Sub(start); got != c.want {
			t.Errorf("%+v: refreshed after %v", c, got)
		}
	}
}
