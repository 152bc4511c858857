package connect

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func TestOnlyTheBrowserThatBeganAnAttemptCanFinishOrSpoilIt(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	owner := f.newBrowser()
	params := owner.consent(link)

	other := f.newBrowser()
	other.callBack(params).wantError(errUnknownAttempt)
	// A cookie of the right name is not enough.
	cookie := &http.Cookie{Name: attempt{state: params.Get("state")}.cookieName(), Value: "WRONG"}
	other.jar.SetCookies(testrig.Must(url.Parse(publicURL+"/callback")), []*http.Cookie{cookie})
	other.callBack(params).wantError(errUnknownAttempt)
	if calls := f.harvest.TokenCalls(); calls != 0 {
		t.Errorf("the code was exchanged in %d calls", calls)
	}

	owner.callBack(params).wantConnected()
}

func TestTwoTabsOfOneBrowserConnectTwoUsers(t *testing.T) {
	f := newFixture(t, "v2")
	b := f.newBrowser()
	forAlice := b.consent(f.newLink(Invitation{User: "alice"}))
	forDave := b.consent(f.newLink(Invitation{User: "dave"}))
	b.callBack(forAlice).want(http.StatusOK, "<dd>alice</dd>")
	b.callBack(forDave).want(http.StatusOK, "<dd>dave</dd>")
}

func TestAFailedCallbackUsesUpItsStateButNotTheLink(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	b := f.newBrowser()
	for _, test := range []struct {
		query string
		want  *pageError
	}{
		{"error=access_denied", errDenied},
		{"error=server_error&code=c", errRefused},
		{"code=c&scope=%zz", errMalformed},
		{"code=", errMalformed},
		{"access_token=t", errMalformed},
		{"code=unknown", errExchangeFailed},
	} {
		t.Log(test.query)
		params := b.consent(link)
		b.get(publicURL + "/callback?state=" + params.Get("state") + "&" + test.query).wantError(test.want)
		b.callBack(params).wantError(errUnknownAttempt)
		f.wantAliceHasNoGrant()
	}
	b.connect(link).wantConnected()
}

func TestACallbackOfNoAttemptSaysWhatItCan(t *testing.T) {
	b := newFixture(t, "v2").newBrowser()
	b.get(publicURL + "/callback").wantError(errUnknownAttempt)
	b.get(publicURL + "/callback?state=short&code=c").wantError(errUnknownAttempt)
	b.get(publicURL + "/callback?error=access_denied").wantError(errDenied)
	b.post(url.Values{"fragment": {strings.Repeat("x", maxFormSize)}}).wantError(errMalformed)
	b.get(publicURL + "/elsewhere").wantError(errNotFound)
}

func TestAPlusThatHarvestHasNotEscapedSurvivesInTheCode(t *testing.T) {
	f := newFixture(t, "v2")
	b := f.newBrowser()
	query := b.consent(f.newLink(Invitation{User: "alice"})).Encode()
	if !strings.Contains(query, "%2B") {
		t.Fatalf("there is no plus in %s", query)
	}
	b.get(publicURL + "/callback?" + strings.ReplaceAll(query, "%2B", "+")).wantConnected()
}

func TestTheImplicitFlowPostsItsFragmentAndTakesNoCode(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice", Implicit: true})
	b := f.newBrowser()
	b.callBack(url.Values{"state": b.consent(link)["state"], "code": {"c"}}).wantError(errMalformed)

	fragment := b.consent(link)
	fragment.Set("expires_in", "3600")
	b.get(publicURL+"/callback?scope=harvest:8").want(http.StatusOK, `name="scope" value="harvest:8"`)
	b.post(url.Values{"fragment": {fragment.Encode()}}).wantConnected()

	f.wantAliceHasBobsToken("123456")
	status := testrig.Must(f.store.Status(t.Context(), "alice"))
	if left := time.Until(*status.ExpiresAt); left > time.Hour+time.Second || left < 59*time.Minute {
		t.Errorf("the token expires in %v, want an hour", left)
	}
	if calls := f.harvest.TokenCalls(); calls != 0 {
		t.Errorf("got %d token calls", calls)
	}
}

func TestAReloadSaysConnectedUntilAnotherLinkIsOpened(t *testing.T) {
	f := newFixture(t, "v2")
	b := f.newBrowser()
	params := b.consent(f.newLink(Invitation{User: "alice"}))
	b.callBack(params).wantConnected()
	b.callBack(params).want(http.StatusOK, "already connected")
	b.get(publicURL+"/callback").want(http.StatusOK, "already connected")
	b.get(publicURL + "/callback?error=access_denied").wantError(errDenied)

	b.get(f.newLink(Invitation{User: "dave"}))
	b.callBack(params).wantError(errUnknownAttempt)
}

func TestClosingTheTabDuringTheExchangeLosesNoTokens(t *testing.T) {
	f := newFixture(t, "v2")
	b := f.newBrowser()
	ctx, closeTab := context.WithCancel(t.Context())
	defer closeTab()
	b.ctx = ctx
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		closeTab()
		next.ServeHTTP(w, r)
	})
	b.connect(f.newLink(Invitation{User: "alice"}))
	f.wantAliceHasBobsToken("123456")
}

func TestTheAttemptsCookieGoesOnlyToTheCallback(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	// The second is what arrives if the ingress strips the public URL's path.
	for _, address := range []string{link, strings.Replace(link, "/harvest/", "/", 1)} {
		opened := f.newBrowser().get(address)
		opened.want(http.StatusFound, "")
		cookie := opened.Result().Cookies()[0]
		const attributes = "; Path=/harvest/callback; Max-Age=3600; HttpOnly; Secure; SameSite=Lax"
		if !strings.HasSuffix(cookie.Raw, attributes) {
			t.Errorf("got the cookie %s", cookie.Raw)
		}
		consentURL := opened.Header().Get("Location")
		_, linkSecret, _ := strings.Cut(link, "/connect/")
		if strings.Contains(consentURL, cookie.Value) || strings.Contains(consentURL, linkSecret) {
			t.Errorf("Harvest is told a secret in %s", consentURL)
		}
	}
}
