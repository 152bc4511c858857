package fields

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

var expiry = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

func TestTimesAsLanguagesAndDatabasesPrintThem(t *testing.T) {
	for _, text := range []string{
		"2027-01-04T10:00:00Z", "2027-01-04T11:30:00+01:30", "2027-01-04t10:00:00.000z", "2027-01-04T10:00:00", "20270104T100000Z", "20270104100000",
		"Monday, 04-Jan-27 10:00:00 GMT", "Jan 4, 2027, 10:00:00 AM", "Jan  4 2027 10:00AM",
		"2027-01-04 10:00:00", "2027-01-04 10:00:00.000000", "2027-01-04 05:00:00-05", "2027-01-04 11:00:00.0000000 +01:00",
		"2027-01-04 10:00:00 UTC", "2027-01-04 11:00:00 +0100 CET", "2027-01-04 10:00:00 +0000 UTC m=+3600.000001", "2027-01-04 15:45:00 +0545 +0545",
		"2027-01-04T11:00+01:00[Europe/Paris]", "2027-01-04T10:00Z[UTC]", "2027-01-04 11:00:00 UTC+01:00", "2027/1/4 10:00",
		"Mon, 04 Jan 2027 10:00:00 GMT", "Mon, 4 Jan 2027 11:00:00 +0100", "Mon, 04 Jan 2027 11:00:00.000000000 CET +01:00",
		"Mon, 04 Jan 2027 10:00:00.000000000 UTC +00:00", "Mon Jan 04 2027 11:00:00 GMT+0100 (Central European Standard Time)",
		"Mon Jan 04 10:00:00 UTC 2027", "Mon Jan  4 10:00:00 2027", "Mon Jan 04 05:00:00 -0500 2027",
		"1799056800", "1799056800.0", "1.7990568e9", "1799056800000", "1799056800000000", "1799056800000000000",
	} {
		if got, err := ParseTime(text); err != nil || got != expiry {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "0", "0001-01-01T00:00:00Z", "0001-01-01 00:00:00 +0000 UTC", "0000-00-00 00:00:00", "infinity"} {
		if got, err := ParseTime(text); err != nil || !got.IsZero() {
			t.Errorf("%s: got %v, %v, want no expiry", text, got, err)
		}
	}
	for _, text := range []string{
		"01/04/2027", "2027-02-30", "2027-01-04 10:00 EST", "Mon Jan 04 10:00:00 CST 2027", "Mon, 04 Jan 2027 10:00:00 IST",
		"2027-01-04T10:00[Europe/Paris]", "-5", "46391", "1e99", "639346536000000000", "soon", "9999-12-31T23:59:59-05:00",
	} {
		if got, err := ParseTime(text); err == nil {
			t.Errorf("%s was read as %v", text, got)
		}
	}
}

func TestTokensAndExpiriesAreReadUnderTheirUsualNames(t *testing.T) {
	for _, input := range []string{
		`{"access_token":"a","refreshToken":"r","expiresAt":1799056800000,"accountId":7}`,
		`{"AccessToken":"a","refresh-token":"r","Expiry":"2027-01-04 10:00:00 UTC","Harvest-Account-Id":7.0}`,
		`{"harvest_access_token":"a","oauth_refresh_token":"r","token_expires_at":1799056800,"account_id":" 7 "}`,
		`{"token":"a","refresh_token":"r","expires":true,"expires_at":1799056800,"account_id":7,"token_uri":"u"}`,
		`{"access_token":"a","refresh_token":"r","refreshToken":"r","refresh_token":null,"expires":5,"expires_at":1799056800,"account_id":7,"old_token":"o","refresh_token_expires_in":9}`,
	} {
		if got, err := FromJSON([]byte(input)); err != nil || got != (Values{Access: "a", Refresh: "r", Account: "7", ExpiresAt: expiry}) {
			t.Errorf("%s: got %+v, %v", input, got, err)
		}
	}
}

func TestWhatLooksLikeATokenOrAnExpiryIsNeverDropped(t *testing.T) {
	for more, want := range map[string]string{
		`"refresh_tokn":"SECRET"`: "refresh_tokn looks like a token", `"refresh":"SECRET"`: "refresh looks like a token",
		`"encrypted_refresh_token":"SECRET"`:                "encrypted_refresh_token looks like a token",
		`"credentials":{"refresh_token":"SECRET"}`:          "credentials.refresh_token looks like a token",
		`"oauth":{"expires_at":5}`:                          "oauth.expires_at looks like an expiry",
		`"data":{"oauth":[{"refresh_token":"SECRET"}]}`:     "data.oauth.refresh_token looks like a token",
		`"oauth":{"refresh_tokn":"SECRET"}`:                 "oauth.refresh_tokn looks like a token",
		`"data":{"expires_in":5}`:                           "data.expires_in looks like an expiry",
		`"harvest_refresh":"SECRET"`:                        "harvest_refresh looks like a token",
		`"token":"SECRET"`:                                  "token looks like a token",
		`"token":"a","csrf_token":"c","last_refresh":5`:     "<nil>",
		`"expires_when":"SECRET"`:                           "expires_when looks like an expiry",
		`"expiry":{"seconds":5}`:                            "expiry looks like an expiry",
		`"expiration":"SECRET"`:                             "expires_at is not a time",
		`"SECRET123token":"x"`:                              "another field looks like a token",
		`"refresh_token":"SECRET","refreshToken":"SECRET2"`: "refresh_token is given twice",
		`"refresh_tokn":null,"token_type":"bearer","id_token":"x","token_created_at":5,"expires":false,"scope":["all"],"user":{"id":1}`: "<nil>",
	} {
		if _, err := FromJSON([]byte(`{"access_token":"a",` + more + "}")); !strings.HasPrefix(fmt.Sprint(err), want) || strings.Contains(fmt.Sprint(err), "SECRET") {
			t.Errorf("%s: got %v", more, err)
		}
	}
}
