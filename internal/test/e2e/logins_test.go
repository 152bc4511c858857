package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

// login returns whose a grant is, as the admin API says.
func (p *pod) login(user string) string {
	p.f.t.Helper()
	s := decode[tokenstore.Status](p.f.t, p.admin("GET", "/"+user, "").body)
	if s.Name == nil || s.Email == nil || s.Company == nil {
		return ""
	}
	return fmt.Sprintf("%s <%s> at %s", *s.Name, *s.Email, *s.Company)
}

func (p *pod) wantLogin(user, want string) {
	p.f.t.Helper()
	if got := p.login(user); got != want {
		p.f.t.Errorf("%s has the login %q, want %q", user, got, want)
	}
}

func TestConnectingRecordsTheLoginEncryptedAndLogsAChangeOfPerson(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_ADMIN_TOKEN="+adminToken)
	f.set(keys(f.newKey()))
	p, _ := f.ingress()
	connect := func(person string, accounts ...fake.Account) {
		f.harvest.LogIn(person, accounts...)
		v := f.visitor()
		v.get(v.consent(f.link("alice"), "allow")).wantPage(200, "Connected")
	}
	const changed = `"msg":"user reconnected as someone else","user":"alice",`

	connect("bob", fake.Account{ID: 7, Name: "Forecasts", Product: "forecast"}, fake.Account{ID: 8, Name: "Two\r\n\x1b[2JLines", Product: "harvest"})
	p.wantLogin("alice", "bob Example <bob@example.com> at Two [2JLines")
	for _, key := range f.redis.Client.Keys(t.Context(), "*").Val() {
		if value := f.redis.Client.Get(t.Context(), key).Val(); strings.Contains(value, "example.com") || strings.Contains(value, "Lines") {
			t.Errorf("%s shows the login", key)
		}
	}
	connect("bob", fake.DefaultAccount)
	p.admin("POST", "/alice/refresh", "").want(200, `"email":"bob@example.com"`)
	f.wantOutput(0, "bob Example  bob@example.com  Example Company\n", "grants", "list")
	f.wantOutput(0, "bob@example.com\nCOMPANY", "grants", "show", "alice")
	if strings.Contains(p.Output.String(), changed) || f.harvest.AccountLookups() != 2 {
		t.Errorf("the same person was logged as another, or was looked up again: %d lookups", f.harvest.AccountLookups())
	}

	connect("other", fake.DefaultAccount)
	p.AwaitLog(changed + `"previous_email":"bob@example.com","email":"other@example.com"`)

	// Tokens that are stored say nothing of their person, so the change shows at their first refresh.
	tokens := string(testrig.Must(json.Marshal(f.harvest.Authorize("third"))))
	p.admin("PUT", "/alice", tokens).want(200, `"email":null`)
	p.admin("POST", "/alice/refresh", "").want(200, `"email":"third@example.com"`)
	p.AwaitLog(changed + `"previous_email":"other@example.com","email":"third@example.com"`)
	p.admin("PUT", "/alice", tokens).want(200, `"email":"third@example.com"`)
}

func TestCompanyFollowsTheGrantsAccount(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p, tokens := f.adminPod(), f.harvest.Authorize("alice", fake.DefaultAccount, fake.Account{ID: 8, Name: "Other", Product: "harvest"})
	put := func(refreshToken, account, company string) {
		p.admin("PUT", "/alice", fmt.Sprintf(`{"refresh_token":%q,"account_id":%s}`, refreshToken, account)).want(200, `"company":null`)
		p.admin("POST", "/alice/refresh", "").want(200, `"company":"`+company+`"`)
	}
	put(tokens.RefreshToken, account, "Example Company")
	put(tokens.RefreshToken, "8", "Other")
	p.admin("PUT", "/alice", string(testrig.Must(json.Marshal(plain{f.stored("alice").AccessToken, f.stored("alice").RefreshToken, time.Time{}, account})))).want(200, `"company":null`)
	if strings.Contains(p.Output.String(), "someone else") {
		t.Error("another account was taken for another person")
	}
}

func TestOlderGrantsGetTheirLoginAtTheNextRefreshAndNoRequestWaitsForIt(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_ADMIN_TOKEN="+adminToken)
	p := f.settledPod()
	f.plant("alice", expired)
	answered := make(chan struct{})
	f.harvest.InterceptAccountLookups(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		select {
		case <-answered:
		case <-r.Context().Done():
			t.Error("the request waited for the lookup")
		}
		w.WriteHeader(http.StatusUnauthorized)
	})
	p.me("alice").is("alice")
	close(answered)
	p.AwaitLog("login not looked up")
	p.admin("GET", "/alice", "").want(200, `"state":"active"`)
	p.wantLogin("alice", "")

	f.harvest.InterceptAccountLookups(nil)
	f.harvest.Revoke(f.stored("alice").AccessToken)
	p.me("alice").is("alice")
	testrig.Eventually(t, "the login is known", func() bool { return p.login("alice") != "" })
	p.wantLogin("alice", "alice Example <alice@example.com> at Example Company")
	f.awaitLiveGrant("alice")
}

func TestLookingUpEveryLoginKeepsToV1sRateLimit(t *testing.T) {
	f := tightFixture(t, fake.Options{V1: true}, quickSweep, "PROXY_ADMIN_TOKEN="+adminToken)
	var users []string
	for i := range 8 {
		users = append(users, fmt.Sprint("idle", i))
		record := f.plainRecord(users[i], due)
		record.AccountID = "example"
		f.write(users[i], record)
	}
	pods := f.pods(2)
	for _, user := range users {
		testrig.Eventually(t, "the login is known", func() bool { return pods[0].login(user) != "" })
		pods[0].wantLogin(user, user+" Example <"+user+"@example.com> at example.harvestapp.com")
	}
	f.wantNoThrottling()
}
