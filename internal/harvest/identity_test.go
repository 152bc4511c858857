package harvest

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/harvest/fake"
)

func newClient(t *testing.T, versionName, apiURL, authURL string) *Client {
	version, _ := APIVersionNamed(versionName)
	transport := NewTransport()
	t.Cleanup(transport.CloseIdleConnections)
	return &Client{APIVersion: version, APIURL: apiURL, AuthURL: authURL, UserAgent: "agent", Transport: transport}
}

// clientOf returns a v2 client of a server that gives every request this response.
func clientOf(t *testing.T, status int, body string) *Client {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/elsewhere" {
			t.Error("a redirect was followed")
			return
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}))
	t.Cleanup(server.Close)
	return newClient(t, "v2", server.URL, server.URL)
}

func TestOnV2IdentifyListsHarvestAccountsWithoutUsingTheRateLimit(t *testing.T) {
	h := fake.Start(fake.Options{})
	defer h.Close()
	token := h.Authorize("alice",
		fake.Account{ID: 1<<53 + 1, Name: "Large", Product: "harvest"},
		fake.Account{ID: 2, Name: "Plans", Product: "forecast"},
		fake.Account{ID: 3, Name: "Small", Product: "harvest"},
	).AccessToken
	c := newClient(t, "v2", h.APIURL, h.AuthURL)
	// The list of accounts takes its token in a header, whatever the API does.
	c.TokenInQuery = true

	want := Identity{
		Name:     "alice Example",
		Email:    "alice@example.com",
		Accounts: []Account{{"9007199254740993", "Large"}, {"3", "Small"}},
	}
	if got, err := c.Identify(t.Context(), token); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if ids, err := c.AccountIDs(t.Context(), token); err != nil || !slices.Equal(ids, []string{"9007199254740993", "3"}) {
		t.Errorf("got %q, %v", ids, err)
	}
	if c.IdentifyIsLimited() || h.APICalls() != 0 {
		t.Errorf("IdentifyIsLimited is %v, after %d calls to the API", c.IdentifyIsLimited(), h.APICalls())
	}
}

func TestOnV1IdentifyAsksTheAPIAndTheAccountIsTheSubdomain(t *testing.T) {
	for _, inQuery := range []bool{false, true} {
		h := fake.Start(fake.Options{V1: true})
		t.Cleanup(h.Close)
		h.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Query().Has(TokenParam) != inQuery {
				t.Errorf("with TokenInQuery %v, the token was in the other place", inQuery)
			}
			next.ServeHTTP(w, r)
		})
		c := newClient(t, "v1", h.APIURL, h.AuthURL)
		c.TokenInQuery = inQuery
		got, err := c.Identify(t.Context(), h.Authorize("alice").AccessToken)
		if err != nil || !slices.Equal(got.Accounts, []Account{{"example", "example.harvestapp.com"}}) {
			t.Errorf("got %+v, %v", got, err)
		}
		if !c.IdentifyIsLimited() || h.APICalls() != 1 {
			t.Errorf("IdentifyIsLimited is %v, after %d calls to the API", c.IdentifyIsLimited(), h.APICalls())
		}
	}
}

func TestACompanysAddressIsReadInEitherSpelling(t *testing.T) {
	for body, want := range map[string][]Account{
		`{"company":{"name":"Acme","base-uri":"https://ACME.harvestapp.com"}}`: {{"acme", "Acme"}},
		`{"company":{"name":"Acme","base_uri":"https://acme.harvestapp.com"}}`: {{"acme", "Acme"}},
		`{"company":{"name":"Acme","base_uri":"::"}}`:                          nil,
		`{}`: nil,
	} {
		if got, err := parseIdentity([]byte(body)); err != nil || !slices.Equal(got.Accounts, want) {
			t.Errorf("%s: got %+v, %v", body, got, err)
		}
	}
}

func TestOnlyA401MeansAnInvalidTokenAndNoErrorRepeatsTheResponse(t *testing.T) {
	for status, invalid := range map[int]bool{401: true, 403: false, 429: false, 500: false, 302: false, 200: false} {
		_, err := clientOf(t, status, `{"accounts":[{"id":"SECRET"}]}`).Identify(t.Context(), "SECRET")
		refusal, refused := errors.AsType[*oauth2.RetrieveError](err)
		if err == nil || refused != invalid || (refused && refusal.ErrorCode != "invalid_token") {
			t.Errorf("%d: got %v", status, err)
		}
		if strings.Contains(fmt.Sprintf("%v %#v", err, err), "SECRET") {
			t.Errorf("%d: the error repeats the token: %v", status, err)
		}
	}
}

func TestCompanyNeedsAnIDUnlessThereIsOneAccount(t *testing.T) {
	one := Identity{Accounts: []Account{{"acme", "Acme"}}}
	two := Identity{Accounts: []Account{{"1", "First"}, {"2", "Second"}}}
	for _, c := range []struct {
		who      Identity
		id, want string
	}{
		{one, "", "Acme"}, {one, "ACME", "Acme"}, {one, "other", ""}, {two, "2", "Second"}, {two, "", ""}, {Identity{}, "", ""},
	} {
		if got := c.who.Company(c.id); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestPingFailsOnlyOnAServerError(t *testing.T) {
	for status, fails := range map[int]bool{200: false, 302: false, 401: false, 500: true, 503: true} {
		c := clientOf(t, status, "")
		if err := c.Ping(t.Context(), c.APIURL); (err != nil) != fails {
			t.Errorf("%d: got %v", status, err)
		}
	}
}
