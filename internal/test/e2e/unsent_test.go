package e2e

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A rawClient writes one request exactly as it is given, and only then reads the response.
type rawClient struct {
	t    *testing.T
	conn net.Conn
	host string
}

func (p *pod) plainClient() rawClient {
	conn := p.dial()
	p.f.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return rawClient{t: p.f.t, conn: conn, host: "localhost"}
}

// tunnelClient uses the pod as its HTTPS_PROXY. The pod ends a tunnel to Harvest itself, and calls the fake.
func (p *pod) tunnelClient(caDir string) rawClient {
	const host = "api.harvestapp.com"
	c := p.plainClient()
	fmt.Fprintf(c.conn, "CONNECT %s:443 HTTP/1.1\r\nHost: %s:443\r\n\r\n", host, host)
	testrig.Must(io.ReadFull(c.conn, make([]byte, len("HTTP/1.1 200 Connection established\r\n\r\n"))))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(readFile(filepath.Join(caDir, "public", "bundle.pem"))))
	return rawClient{t: c.t, conn: tls.Client(c.conn, &tls.Config{RootCAs: roots, ServerName: host}), host: host}
}

// post sends a new time entry for user. rest is the request from the header that frames its body.
func (c rawClient) post(user, rest string) error {
	_, err := fmt.Fprintf(c.conn, "POST /v2/time_entries HTTP/1.1\r\nHost: %s\r\nX-Harvest-User: %s\r\n%s", c.host, user, rest)
	return err
}

// postLater returns a function that waits for the response.
func (c rawClient) postLater(user, rest string) func() response {
	return later(func() response {
		if err := c.post(user, rest); err != nil {
			return response{t: c.t, body: err.Error()}
		}
		return c.response()
	})
}

func (c rawClient) response() response {
	res, err := http.ReadResponse(bufio.NewReader(c.conn), nil)
	if err != nil {
		return response{t: c.t, body: err.Error()}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return response{t: c.t, body: err.Error()}
	}
	return response{t: c.t, status: res.StatusCode, header: res.Header, body: string(body)}
}

func entryOfSize(size int) string {
	return `{"hours":1,"notes":"` + strings.Repeat("n", size) + "\"}\n"
}

func withLength(body string) string {
	return fmt.Sprint("Content-Length: ", len(body), "\r\n\r\n", body)
}

func inOneChunk(body string) string {
	return fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", len(body), body)
}

// eachWayIn runs test with plain clients and with tunnelled ones. connect opens one such client.
func eachWayIn(t *testing.T, test func(t *testing.T, f *fixture, connect func(*pod) rawClient)) {
	parallel(t)
	t.Run("plain", func(t *testing.T) {
		test(t, newFixture(t, fake.Options{}, realRedis, noSweep), (*pod).plainClient)
	})
	t.Run("tunnelled", func(t *testing.T) {
		if !isolated(t) {
			return
		}
		dir := t.TempDir()
		f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_CA_DIR="+dir)
		test(t, f, func(p *pod) rawClient { return p.tunnelClient(dir) })
	})
}

func TestShutdownTellsTheClientsOfUnsentRequestsToTryAgain(t *testing.T) {
	// The pod has a tenth of the timeout to read the 16 MiB that it refuses.
	runAlone(t)
	eachWayIn(t, func(t *testing.T, f *fixture, connect func(*pod) rawClient) {
		f.set("PROXY_SHUTDOWN_TIMEOUT=12s", "PROXY_MAX_WAIT=1m")
		p := f.settledPod()
		f.plant("alice", fresh)
		f.plant("bob", expired)
		small := withLength(entryOfSize(1))

		atHarvest := newGate(t)
		f.harvest.InterceptAPICalls(atHarvest.intercept)
		sent := connect(p).postLater("alice", small)
		atHarvest.await()

		f.throttleOnce(429, 50)
		unsent := map[string]func() response{"its retry": connect(p).postLater("alice", small)}
		f.awaitQueue(1)
		refresh := f.holdTokenResponse()
		unsent["a refresh"] = connect(p).postLater("bob", small)
		refresh.await()
		unsent["a slot"] = connect(p).postLater("alice", small)
		unsent["a slot, with most of its body unread"] = connect(p).postLater("alice", withLength(entryOfSize(16<<20)))
		unsent["its own body"] = connect(p).postLater("alice", "Content-Length: 100\r\n\r\nonly the start")
		unsent["a slot, as a read"] = later(func() response { return p.get("/u/alice/v2/users/me") })
		unsent["an identical read"] = later(func() response { return p.get("/u/alice/v2/users/me") })
		p.awaitMetric("requests_in_flight", float64(1+len(unsent)))

		p.terminate()
		for waitsFor, wait := range unsent {
			got := wait()
			if got.status != 503 || !got.isError("overloaded") || got.header.Get("Retry-After") == "" {
				t.Errorf("the request that waited for %s got %d %v %s", waitsFor, got.status, got.header, got.body)
			}
		}
		refresh.open()
		if got := sent(); got.status != 0 {
			t.Errorf("the write that Harvest has acted on got %d %s", got.status, got.body)
		}
		p.wantExit(0)

		if created := f.harvest.CreatedEntries(); created != 1 {
			t.Errorf("%d entries were created", created)
		}
		refusedWrite := regexp.MustCompile(`"msg":"write".*"status":503.*"error":"overloaded"`)
		if lines := refusedWrite.FindAllString(p.Output.String(), -1); len(lines) != 5 {
			t.Errorf("the audit lines of the five refused writes are %q", lines)
		}
	})
}

func TestWriteWhoseClientHungUpDuringARefreshIsNotCarriedOut(t *testing.T) {
	eachWayIn(t, func(t *testing.T, f *fixture, connect func(*pod) rawClient) {
		p := f.settledPod()
		large := entryOfSize(1500_000)
		small := entryOfSize(1)
		hangUps := 0.0
		for user, rest := range map[string]string{
			"large":         withLength(large),
			"large-chunked": inOneChunk(large),
			"small":         withLength(small),
			"small-chunked": inOneChunk(small),
			"after-a-401":   withLength(small),
		} {
			if user == "after-a-401" {
				f.harvest.Revoke(f.plant(user, fresh).AccessToken)
			} else {
				f.plant(user, expired)
			}
			refresh := f.holdTokenResponse()
			client := connect(p)
			if err := client.post(user, rest); err != nil {
				t.Fatal(err)
			}
			refresh.await()
			_ = client.conn.Close()
			hangUps++
			if len(rest) < len(large) {
				// The pod has read all of this body, so it sees the hang-up while it waits.
				p.awaitMetric("requests_total", hangUps)
			}
			refresh.open()
			p.awaitMetric("requests_total", hangUps)
		}
		// This waits for the calls that Harvest is still working on.
		f.harvest.Close()
		if created := f.harvest.CreatedEntries(); created > 0 {
			t.Errorf("Harvest created %d entries", created)
		}
	})
}
