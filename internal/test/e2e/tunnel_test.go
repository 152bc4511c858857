package e2e

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// through returns how to fetch with p as HTTPS_PROXY, trusting the CA in dir. login is what comes before the proxy's host.
func (p *pod) through(dir, login string) func(method, url, body string, headers ...string) response {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(readFile(filepath.Join(dir, "public", "bundle.pem"))))
	client := &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyURL(testrig.Must(url.Parse(strings.Replace(p.url, "//", "//"+login, 1)))), TLSClientConfig: &tls.Config{RootCAs: roots}, DisableCompression: true,
	}}
	p.f.t.Cleanup(client.CloseIdleConnections)
	return func(method, url, body string, headers ...string) response {
		return p.f.fetchWith(p.f.t.Context(), client, method, url, body, headers...)
	}
}

// raw sends a request's head as written, and returns the status and the body.
func (p *pod) raw(head string) string {
	conn := p.dial()
	defer func() { _ = conn.Close() }()
	fmt.Fprint(conn, head, "\r\nHost: localhost\r\n\r\n")
	res := testrig.Must(http.ReadResponse(bufio.NewReader(conn), nil))
	defer res.Body.Close()
	return fmt.Sprint(res.StatusCode, " ", string(testrig.Must(io.ReadAll(res.Body))))
}

const realMe = "https://api.harvestapp.com/v2/users/me"

func TestTunnelToHarvestPassesEveryStageAndOutlastsARestart(t *testing.T) {
	if !isolated(t) {
		return
	}
	dir := t.TempDir()
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_LISTEN=127.0.0.1:"+testrig.FreePort(t), "PROXY_READ_ONLY=true")
	f.plant("alice", fresh)
	f.plant("a:b", fresh)
	off := f.pod()
	for _, head := range []string{"CONNECT api.harvestapp.com:443 HTTP/1.1", "GET " + realMe + " HTTP/1.1\r\nX-Harvest-User: alice"} {
		if got := off.raw(head); !strings.HasPrefix(got, `403 {"error":"forbidden"`) {
			t.Errorf("without the setting, %s gave %s", head, got)
		}
	}
	off.Kill()

	// The pod's HTTPS_PROXY is the proxy itself.
	f.set("PROXY_CA_DIR="+dir, "HTTPS_PROXY="+off.url)
	p := f.pod()
	p.AwaitLog("names this proxy itself")
	asAlice, unnamed := p.through(dir, "alice:x@"), p.through(dir, "")
	asAlice("GET", realMe, "").is("alice")
	asAlice("GET", "https://Acme.harvestapp.com/v2/users/me", "").is("alice")
	p.through(dir, "a%3Ab:x@")("GET", realMe, "").is("a:b")
	unnamed("GET", realMe, "", "Authorization: Bearer user:alice").is("alice")
	unnamed("GET", realMe, "").wantError(400, "user_required")
	asAlice("GET", realMe, "", "X-Harvest-User: bob").wantError(400, "ambiguous_user")
	asAlice("DELETE", realMe, "").wantError(403, "forbidden")
	asAlice("GET", realMe, "", "Origin: https://example.com").wantError(403, "forbidden")
	asAlice("GET", realMe, "", "Host: example.com").wantError(403, "forbidden")
	asAlice("GET", "https://id.getharvest.com/v2/users/me", "").wantError(403, "forbidden")
	asAlice("GET", "https://api.harvestapp.com.example.com/", "").want(0, "Bad Gateway")
	if got := p.raw("GET " + realMe + " HTTP/1.1\r\nProxy-Authorization: Basic YWxpY2U6"); !strings.Contains(got, "alice@example.com") {
		t.Errorf("a request in absolute form gave %s", got)
	}
	if got := p.raw("CONNECT api.harvestapp.com:8443 HTTP/1.1"); !strings.HasPrefix(got, "403 ") {
		t.Errorf("another port of Harvest's gave %s", got)
	}
	p.me("alice").is("alice")
	asAlice("GET", p.url+"/v2/users/me", "").is("alice")

	p.terminate()
	p.wantExit(0)
	f.pod()
	asAlice("GET", realMe, "").is("alice")
	public := testrig.Must(filepath.Glob(dir + "/public/*"))
	if len(public) != 2 || strings.Contains(readFile(public[0])+readFile(public[1]), "PRIVATE") || testrig.Must(os.Stat(dir+"/ca-key.pem")).Mode() != 0o600 {
		t.Errorf("the key is not private, or clients lack a file: %v", public)
	}
}

func TestResponseThroughATunnelKeepsItsLinksAndItsCompression(t *testing.T) {
	if !isolated(t) {
		return
	}
	dir := t.TempDir()
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_CA_DIR="+dir)
	f.plant("alice", fresh)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	fmt.Fprint(packer, `{"links":{"next":"https://api.harvestapp.com/v2/x?page=2"}}`)
	_ = packer.Close()
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(packed.Bytes())
	})
	fetch := f.pod().through(dir, "alice@")
	fetch("GET", realMe, "", "Accept-Encoding: gzip").want(200, packed.String())
	fetch("GET", realMe, "").want(200, `"https://api.harvestapp.com/v2/x?page=2"`)
}

func TestOtherTrafficPassesUntouchedAndByWayOfTheEgressProxy(t *testing.T) {
	if !isolated(t) {
		return
	}
	// Its certificate is also for example.com.
	site := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %q %q", r.RequestURI, r.Header["Authorization"], r.Header["Proxy-Authorization"])
	}))
	t.Cleanup(site.Close)
	egress := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.Host != "example.com:443" || r.Header.Get("Proxy-Authorization") != "Basic cG9kOnB3" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		near, _, _ := http.NewResponseController(w).Hijack()
		far := testrig.Must(net.Dial("tcp", site.Listener.Addr().String()))
		fmt.Fprint(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near); _ = far.Close() }()
		_, _ = io.Copy(near, far)
		_ = near.Close()
	}))
	t.Cleanup(egress.Close)
	dir, roots := t.TempDir(), testrig.File(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: site.Certificate().Raw})))
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_CA_DIR="+dir, "SSL_CERT_FILE="+roots, "HTTPS_PROXY="+strings.Replace(egress.URL, "//", "//pod:pw@", 1))
	p := f.pod()
	for _, origin := range []string{site.URL, "https://example.com"} {
		// Only the site's own certificate can pass for these names, so the bytes are the site's.
		p.through(dir, "alice:x@")("GET", origin+"/a?b;c", "", "Authorization: its own").want(200, `/a?b;c ["its own"] []`)
		if got := p.raw("GET " + origin + "/a?b;c HTTP/1.1\r\nAuthorization: its own\r\nProxy-Authorization: Basic eDp4"); got != `200 /a?b;c ["its own"] []` {
			t.Errorf("%s in absolute form gave %s", origin, got)
		}
	}
	if got := p.raw("CONNECT refused.example:443 HTTP/1.1"); !strings.HasPrefix(got, "502 ") || !strings.Contains(got, "answered 403") {
		t.Errorf("got %s", got)
	}
}

func TestClientThatRefreshesByItselfGetsPlaceholders(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_READ_ONLY=true", "PROXY_ALLOWED_USERS=a+b,bob", "PROXY_ALLOWED_PATHS=/v2/accounts", "HARVEST_TOKEN_IN=query")
	// With two accounts and none stored, any call to the API would be refused.
	issued := f.put("a+b", f.harvest.Authorize("alice", fake.DefaultAccount, fake.Account{ID: 8, Product: "harvest"}))
	p := f.pod()
	refresh := func(path, body string) response { return f.fetch("POST", p.url+path, body) }
	for _, path := range []string{"/oauth2/token", "/api/v2/oauth2/token", "/api/v1/oauth2/token", "/u/a+b/v2/oauth2/token"} {
		for _, body := range []string{
			"grant_type=refresh_token&refresh_token=user%3Aa%2Bb&client_secret=x", "grant_type=refresh_token&refresh_token=user:a+b",
			`{"grant_type":"refresh_token","refresh_token":"user:a+b"}`,
		} {
			refresh(path, body).want(200, `{"access_token":"user:a+b","refresh_token":"user:a+b","token_type":"bearer","expires_in":1209600}`)
		}
	}
	const asking = "grant_type=refresh_token&refresh_token="
	if got := refresh("/oauth2/token", asking+"user:bob"); got.status != 400 || !strings.HasPrefix(got.body, `{"error":"invalid_grant"`) {
		t.Errorf("for a user with no grant: %d %s", got.status, got.body)
	}
	refresh("/oauth2/token", asking+"mine").wantError(403, "forbidden")
	refresh("/oauth2/token", asking+"user:carol").wantError(403, "forbidden")
	refresh("/u/bob/oauth2/token", asking+"user:a+b").wantError(400, "ambiguous_user")
	refresh("/u/a+b/oauth2/token", asking+url.QueryEscape(issued.RefreshToken)).wantError(403, "forbidden")
	refresh("/u/a+b/oauth2/token", "grant_type=authorization_code&refresh_token=user:a+b").wantError(403, "forbidden")
	refresh("/u/a+b/x/oauth2/token", asking+"user:a+b").wantError(403, "forbidden")

	for _, path := range []string{"/api/v2/accounts", "/api/v1/accounts"} {
		p.get(path, "Authorization: Bearer user:a+b").want(200, `"id":8`)
	}
	f.pod("PROXY_ALLOWED_PATHS=/v2/projects").get("/u/a+b/api/v1/accounts").wantError(403, "forbidden")
	if f.wantTokenCalls(0); f.harvest.APICalls() > 0 {
		t.Error("the API was called")
	}
}
