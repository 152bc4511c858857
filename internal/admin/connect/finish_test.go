package connect

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestTheGrantIsStoredWithWhoseItIs(t *testing.T) {
	for version, account := range map[string]harvest.Account{
		"v1": {ID: "example", Name: "example.harvestapp.com"},
		"v2": {ID: "123456", Name: "Example Company"},
	} {
		t.Run(version, func(t *testing.T) {
			f := newFixture(t, version)
			f.newBrowser().connect(f.newLink(Invitation{User: "alice"})).want(http.StatusOK, "bob Example (bob@example.com)")
			f.wantAliceHasBobsToken(account.ID)
			status := testrig.Must(f.store.Status(t.Context(), "alice"))
			if *status.Name != "bob Example" || *status.Email != "bob@example.com" || *status.Company != account.Name {
				t.Errorf("got %s, %s and %s", *status.Name, *status.Email, *status.Company)
			}
		})
	}
}

func TestTheBrowserCanOnlyNarrowHarvestsListOfAccounts(t *testing.T) {
	version, _ := harvest.APIVersionNamed("v2")
	h := &handler{harvest: &harvest.Client{APIVersion: version}}
	for _, test := range []struct {
		scope, chosen string
		identified    bool
		want          []string
	}{
		{"", "", true, []string{"1", "2", "3"}},
		{"harvest:all", "", true, []string{"1", "2", "3"}},
		{"forecast:1 harvest:2 harvest:3", "", true, []string{"2", "3"}},
		{"harvest:2 harvest:3", "3", true, []string{"3"}},
		{"harvest:9", "", true, []string{"1", "2", "3"}},
		{"harvest:2 harvest:3", "9", true, []string{"2", "3"}},
		{"harvest:9", "", false, []string{"9"}},
		{"harvest:8 harvest:9", "8", false, []string{"8"}},
		{"harvest:all harvest:9x", "", false, nil},
	} {
		var who harvest.Identity
		if test.identified {
			who.Accounts = []harvest.Account{{ID: "1"}, {ID: "2"}, {ID: "3"}}
		}
		c := connection{auth: authorization{Scope: test.scope}, chosenAccountID: test.chosen}
		var got []string
		for _, account := range h.candidateAccounts(c, who, test.identified) {
			got = append(got, account.ID)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("%+v: got %q", test, got)
		}
	}
}

func TestNothingIsStoredUntilThePersonHasChosenAnAccount(t *testing.T) {
	f := newFixture(t, "v2")
	f.harvest.LogIn("bob", fake.DefaultAccount, secondAccount)
	b := f.newBrowser()
	params := b.consent(f.newLink(Invitation{User: "alice", ReturnTo: "https://app.example/done?a=1"}))
	b.resume(params, "8").wantError(errUnknownAttempt)

	question := b.callBack(params)
	question.want(http.StatusOK, `<button name="account" value="8">Second Company`)
	if policy := question.Header().Get("Content-Security-Policy"); strings.Contains(policy, "form-action") {
		t.Errorf("a browser would block the redirect after the form, by %s", policy)
	}
	f.wantAliceHasNoGrant()

	done := b.resume(params, "8")
	if done.Code != http.StatusSeeOther || done.Header().Get("Location") != "https://app.example/done?a=1" {
		t.Errorf("got %d %v", done.Code, done.Header())
	}
	f.wantAliceHasBobsToken("8")
}

func TestPendingTokensThatAreExpiredOrDamagedAreNotStored(t *testing.T) {
	f := newFixture(t, "v2")
	f.harvest.LogIn("bob", fake.DefaultAccount, secondAccount)
	b := f.newBrowser()
	params := b.consent(f.newLink(Invitation{User: "alice"}))
	b.callBack(params).want(http.StatusOK, "Choose a Harvest account")

	f.redis.Do("APPEND", f.keys("*:parked:*")[0], "x")
	b.resume(params, "8").wantError(errUnknownAttempt)
	f.expire("*:parked:*")
	b.resume(params, "8").wantError(errUnknownAttempt)
	f.wantAliceHasNoGrant()
}

func TestTokensThatCannotWorkAreRefusedButUncheckedOnesAreStored(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	b := f.newBrowser()

	f.harvest.LogIn("bob", fake.Account{ID: 7, Product: "forecast"})
	b.connect(link).wantError(errNoAccount)
	f.harvest.LogIn("bob", secondAccount)
	f.harvest.InterceptAccountLookups(failWith(http.StatusUnauthorized))
	b.connect(link).wantError(errTokenRejected)
	f.wantAliceHasNoGrant()

	f.harvest.InterceptAccountLookups(failWith(http.StatusServiceUnavailable))
	b.connect(link).want(http.StatusOK, "Harvest did not say")
	f.wantAliceHasBobsToken("8")
}

func TestARequiredCompanyMustBeConfirmedByHarvest(t *testing.T) {
	f := newFixture(t, "v1")
	link := f.newLink(Invitation{User: "alice"})
	b := f.newBrowser()
	f.client.Subdomain = "other"
	b.connect(link).wantError(errWrongCompany)

	f.client.Subdomain = "Example"
	f.harvest.InterceptAPICalls(failWith(http.StatusInternalServerError))
	params := b.consent(link)
	b.callBack(params).want(http.StatusBadGateway, "Try again")
	b.resume(params, "example").want(http.StatusBadGateway, "Try again")
	f.wantAliceHasNoGrant()

	f.harvest.InterceptAPICalls(nil)
	b.resume(params, "").wantConnected()
	f.wantAliceHasBobsToken("example")
}

func TestStoringWaitsOutAShortOutage(t *testing.T) {
	f := newFixture(t, "v2")
	f.beforePut = func() error {
		f.beforePut = nil
		return problem.New(problem.StoreUnavailable, "Redis is away.")
	}
	f.newBrowser().connect(f.newLink(Invitation{User: "alice"})).wantConnected()
	f.wantAliceHasBobsToken("123456")
}

func TestALinkWorksAgainAtOnceAfterItsGrantCouldNotBeStored(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	f.beforePut = func() error { return errors.New("a detail") }
	failed := f.newBrowser().connect(link)
	failed.wantError(errUnavailable)
	if strings.Contains(failed.Body.String(), "a detail") || !strings.Contains(f.log.String(), "user alice: a detail") {
		t.Errorf("the cause belongs in the log alone, which has: %s", &f.log)
	}

	f.beforePut = nil
	f.newBrowser().connect(link).wantConnected()
}
