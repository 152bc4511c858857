package fake

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func start(t *testing.T, options Options) *Harvest {
	h := Start(options)
	t.Cleanup(h.Close)
	return h
}

func statusOf(t *testing.T, address string, headers ...string) int {
	req := testrig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil))
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	res := testrig.Must(http.DefaultClient.Do(req))
	defer res.Body.Close()
	return res.StatusCode
}

func refresh(h *Harvest, token, clientSecret string) (status int, tokens Tokens) {
	res := testrig.Must(http.PostForm(h.AuthURL+h.version.tokenPath, url.Values{
		"grant_type": {"refresh_token"}, "refresh_token": {token}, "client_id": {h.ClientID}, "client_secret": {clientSecret},
	}))
	defer res.Body.Close()
	_ = json.NewDecoder(res.Body).Decode(&tokens)
	return res.StatusCode, tokens
}

func TestAPIRefusesWhatHarvestRefuses(t *testing.T) {
	v1, v2, brief := start(t, Options{V1: true}), start(t, Options{}), start(t, Options{TokenLife: time.Nanosecond})
	token := v2.Authorize("a").AccessToken
	me := v2.APIURL + "/v2/users/me?account_id=123456&access_token="
	who := v1.APIURL + "/account/who_am_i?access_token=" + url.QueryEscape(v1.Authorize("a").AccessToken)
	for name, c := range map[string]struct{ got, want int }{
		"good":            {statusOf(t, me+url.QueryEscape(token)), 200},
		"unescaped token": {statusOf(t, me+token), 401},
		"escaped twice":   {statusOf(t, me+url.QueryEscape(url.QueryEscape(token))), 401},
		"two credentials": {statusOf(t, me+url.QueryEscape(token), "Authorization", "Bearer other"), 401},
		"wrong account":   {statusOf(t, me+url.QueryEscape(token), "Harvest-Account-Id", "9"), 401},
		"no account":      {statusOf(t, v2.APIURL+"/v2/users/me", "Authorization", "Bearer "+token), 401},
		"no User-Agent":   {statusOf(t, me+url.QueryEscape(token), "User-Agent", ""), 400},
		"expired":         {statusOf(t, strings.Replace(me, v2.APIURL, brief.APIURL, 1)+url.QueryEscape(brief.Authorize("a").AccessToken)), 401},
		"v1 good":         {statusOf(t, who, "Accept", "application/json", "Content-Type", "application/json"), 200},
		"v1 no format":    {statusOf(t, who, "Accept", "application/json"), 406},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %d, want %d", name, c.got, c.want)
		}
	}
}

func TestEachSwitchSoftensOnePartOfARefresh(t *testing.T) {
	for _, options := range []Options{{}, {NoNewRefreshToken: true}, {OldRefreshTokenLives: true}, {OldAccessTokenLives: true}} {
		h := start(t, options)
		old := h.Authorize("a")
		if status, _ := refresh(h, old.RefreshToken, "wrong"); status != 401 {
			t.Errorf("a wrong client secret got %d", status)
		}
		_, next := refresh(h, old.RefreshToken, h.ClientSecret)
		got := Options{
			NoNewRefreshToken:   next.RefreshToken == "",
			OldAccessTokenLives: h.owner(old.AccessToken) != nil,
		}
		again, _ := refresh(h, old.RefreshToken, h.ClientSecret)
		if got.OldRefreshTokenLives = again == 200 && next.RefreshToken != ""; got != options {
			t.Errorf("%+v behaves as %+v", options, got)
		}
	}
}

func TestLimitIsPerAccountUnlessSwitchedToPerToken(t *testing.T) {
	one := Limit{1, time.Hour}
	for options, want := range map[Options]string{
		{Limit: one}:                      "[200 429 429]",
		{ReportsLimit: one}:               "[200 429 429]",
		{Limit: one, LimitPerToken: true}: "[200 429 200]",
		{Limit: one, Unlimited: true}:     "[200 200 200]",
		{Limit: one, V1: true}:            "[404 503 503]",
	} {
		h := start(t, options)
		a, b := h.Authorize("a"), h.Authorize("b")
		var statuses []int
		for _, tokens := range []Tokens{a, a, b} {
			statuses = append(statuses, statusOf(t, h.APIURL+"/v2/reports/time/projects?account_id=123456",
				"Authorization", "Bearer "+tokens.AccessToken, "Accept", "application/json", "Content-Type", "application/json"))
		}
		if fmt.Sprint(statuses) != want {
			t.Errorf("%+v: got %v, want %s", options, statuses, want)
		}
	}
}
