package proxy_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"

	"harvest-proxy/proxy"
)

// personalTokens implements proxy.Grants with tokens that never need a refresh. For OAuth
// tokens, use the Store of package tokenstore in its place.
type personalTokens map[string]string

func (p personalTokens) Token(_ context.Context, user string) (token, account string, err error) {
	token, found := p[user]
	if !found {
		return "", "", codedError{code: "not_connected", message: "That user has no token."}
	}
	return token, "123456", nil
}

func (p personalTokens) SettledToken(ctx context.Context, user string) (token, account string, err error) {
	return p.Token(ctx, user)
}

// Renew has no better token than the rejected one, so the client gets Harvest's 401.
func (p personalTokens) Renew(ctx context.Context, user, _ string) (token, account string, err error) {
	return p.Token(ctx, user)
}

func (personalTokens) Account(context.Context, string) (string, error) {
	return "123456", nil
}

// A codedError is shown to the client, because it has one of the proxy's error codes.
type codedError struct{ code, message string }

func (e codedError) Error() string     { return e.message }
func (e codedError) ErrorCode() string { return e.code }

// startFakeHarvest stands for https://api.harvestapp.com in these examples.
func startFakeHarvest() (origin *url.URL, stop func()) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Authorization") != "Bearer alices-token" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"links":{"next":"http://%s/v2/projects?page=2"}}`+"\n", req.Host)
	}))
	return &url.URL{Scheme: "http", Host: server.Listener.Addr().String()}, server.Close
}

// show sends the handler a request with no credentials, and prints the response.
func show(handler http.Handler, target string) {
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, target, nil))
	fmt.Print(response.Code, " ", response.Body)
}

// The handler adds the named user's token, and rewrites links so that they lead back through it.
// A real program serves it with http.ListenAndServe("127.0.0.1:7480", handler).
func Example() {
	upstream, stop := startFakeHarvest()
	defer stop()

	handler, err := proxy.New(proxy.Config{
		Grants:     personalTokens{"alice": "alices-token"},
		Upstream:   upstream,
		APIVersion: "v2",
		// Harvest asks for the application's name and a contact.
		UserAgent: "timesheets (ops@example.com)",
	})
	if err != nil {
		log.Print(err)
		return
	}

	show(handler, "http://localhost:7480/u/alice/v2/projects")
	show(handler, "http://localhost:7480/u/bob/v2/projects")
	// Output:
	// 200 {"links":{"next":"http://localhost:7480/u/alice/v2/projects?page=2"}}
	// 401 {"error":"not_connected","message":"That user has no token."}
}
