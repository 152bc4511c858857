package tunnel

import (
	"bufio"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/test/testrig"
)

func TestAuthorityCanVouchForNoOtherSite(t *testing.T) {
	ca, roots := testrig.Must(NewAuthority()), x509.NewCertPool()
	roots.AppendCertsFromPEM(ca.PEM())
	for name, want := range map[string]bool{
		"api.harvestapp.com": true, "acme.harvestapp.com": true, "id.getharvest.com": true,
		"example.com": false, "www.getharvest.com": false, "notharvestapp.com": false, "localhost": false, "127.0.0.1": false, "::1": false,
	} {
		forged := &x509.Certificate{DNSNames: []string{name}}
		if ip := net.ParseIP(name); ip != nil {
			forged = &x509.Certificate{IPAddresses: []net.IP{ip}}
		}
		if _, err := testrig.Must(issue(forged, time.Hour, &ca.root)).Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: name}); (err == nil) != want {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestProxiesThatShareAFolderShareOneAuthorityAndReplaceNoDamagedOne(t *testing.T) {
	dir, made := t.TempDir(), make([]string, 8)
	var starts sync.WaitGroup
	for i := range made {
		starts.Go(func() { made[i] = string(testrig.Must(OpenAuthority(dir)).PEM()) })
	}
	starts.Wait()
	if published := string(testrig.Must(os.ReadFile(filepath.Join(dir, "public", "ca.pem")))); strings.Join(made, "") != strings.Repeat(published, len(made)) {
		t.Error("they have different ones")
	}
	testrig.Must(0, os.Truncate(filepath.Join(dir, "ca-key.pem"), 100))
	if _, err := OpenAuthority(dir); err == nil || !strings.Contains(err.Error(), "ca-key.pem: it is damaged") {
		t.Errorf("got %v", err)
	}
}

// echoing returns a server that accepts CONNECT, and the address of a server that sends back all that it has got once its peer has finished.
func echoing(t *testing.T, adjust func(*passthrough)) (front *httptest.Server, echo string) {
	listener := testrig.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				got, _ := io.ReadAll(conn)
				_, _ = conn.Write(got)
				_ = conn.Close()
			}()
		}
	}()
	front = httptest.NewUnstartedServer(http.NotFoundHandler())
	Attach(front.Config, testrig.Must(NewAuthority()))
	others := front.Config.Handler.(*handler).passthrough
	others.egress = func(*http.Request) (*url.URL, error) { return nil, nil }
	adjust(others)
	front.Start()
	t.Cleanup(front.Close)
	return front, listener.Addr().String()
}

// connect sends early right behind the request, and returns the status.
func connect(t *testing.T, front *httptest.Server, target, early string) (*net.TCPConn, *bufio.Reader, int) {
	conn := testrig.Must(net.Dial("tcp", front.Listener.Addr().String())).(*net.TCPConn)
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n%s", target, early)
	replies := bufio.NewReader(conn)
	return conn, replies, testrig.Must(http.ReadResponse(replies, &http.Request{Method: http.MethodConnect})).StatusCode
}

func TestTunnelCarriesEveryByteAndEachDirectionsEnd(t *testing.T) {
	front, echo := echoing(t, func(*passthrough) {})
	conn, replies, _ := connect(t, front, echo, "early\x00")
	rest := strings.Repeat("\xff\r\n", 100_000)
	fmt.Fprint(conn, rest)
	_ = conn.CloseWrite()
	if got, err := io.ReadAll(replies); err != nil || string(got) != "early\x00"+rest {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestTunnelsAreLimitedInNumberAndIdleTime(t *testing.T) {
	front, echo := echoing(t, func(p *passthrough) { p.inFlight = semaphore.NewWeighted(1) })
	_, _, first := connect(t, front, echo, "")
	if _, _, second := connect(t, front, echo, ""); first != http.StatusOK || second != http.StatusServiceUnavailable {
		t.Errorf("got %d and %d", first, second)
	}
	front, echo = echoing(t, func(p *passthrough) { p.inFlight, p.idleTimeout = semaphore.NewWeighted(1), 50*time.Millisecond })
	_, replies, _ := connect(t, front, echo, "")
	if _, err := io.ReadAll(replies); err != nil {
		t.Errorf("the idle tunnel was not closed: %v", err)
	}
	testrig.Eventually(t, "another tunnel may open", func() bool { _, _, status := connect(t, front, echo, ""); return status == http.StatusOK })
}

func TestOnlyCallersOnLoopbackReachOtherSites(t *testing.T) {
	front, echo := echoing(t, func(*passthrough) {})
	for method, want := range map[string]int{http.MethodConnect: http.StatusForbidden, http.MethodGet: http.StatusNotFound} {
		r, w := httptest.NewRequest(http.MethodGet, "http://"+echo, nil), httptest.NewRecorder()
		r.Method, r.RemoteAddr = method, "192.0.2.1:1234"
		if front.Config.Handler.ServeHTTP(w, r); w.Code != want {
			t.Errorf("%s gave %d", method, w.Code)
		}
	}
}
