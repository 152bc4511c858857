package proxy

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func TestHarvestIsAskedForGzipUnlessThatCouldNotBeUndone(t *testing.T) {
	r := newRig(t, nil)
	for request, want := range map[string]string{
		"GET /u/a/v2/x": "gzip", "POST /u/a/v2/x\nAccept-Encoding: br": "gzip",
		"HEAD /u/a/v2/x": "identity", "HEAD /u/a/v2/x\nAccept-Encoding: GZIP": "gzip",
		"GET /u/a/v2/x\nRange: bytes=5-": "identity", "GET /u/a/v2/x\nRange: bytes=5-\nAccept-Encoding: br, gzip;q=0.1": "gzip",
	} {
		lines := strings.Split(request, "\n")
		if r.do(lines[0], lines[1:]...); r.last.Load().Header.Get("Accept-Encoding") != want {
			t.Errorf("%q: Harvest got %v", request, r.last.Load().Header)
		}
	}
}

func TestCallerNeverGetsAnEncodingThatItDidNotAccept(t *testing.T) {
	long := strings.Repeat("a long text ", 10*pieceSize)
	for _, c := range []struct {
		status         int
		encoding, body string
		want           string
	}{
		{200, "gzip", gzipped("short"), "short"}, {200, "X-GZIP", gzipped(long), long}, {200, "gzip", gzipped("two ") + gzipped("members"), "two members"},
		{200, "gzip", "", ""}, {304, "gzip", "", ""}, {204, "br", "", ""}, {206, "gzip", gzipped("part"), "upstream_unreachable"},
		{200, "br", "packed", "upstream_unreachable"}, {200, "gzip, gzip", "packed", "upstream_unreachable"}, {200, "gzip", "not gzip at all", "upstream_unreachable"},
	} {
		for _, chunked := range []bool{false, true} {
			r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "text/plain")
				w.Header().Set("Content-Encoding", c.encoding)
				if w.WriteHeader(c.status); chunked {
					_ = http.NewResponseController(w).Flush()
				}
				fmt.Fprint(w, c.body)
			})
			for _, accepts := range []string{"X-None: 1", "Accept-Encoding: identity", "Accept-Encoding: gzip; q=0"} {
				got := r.do("GET /u/a/v2/x", accepts)
				if got.err != nil || got.header.Get("Content-Encoding") != "" || got.body != c.want && !got.isError(502, c.want) {
					t.Errorf("%s of %d bytes, chunked %v, %s: got %d %v %.50s", c.encoding, len(c.body), chunked, accepts, got.status, got.err, got.body)
				}
			}
		}
	}
}

func TestResponseThatUnpacksToAnAbsurdSizeIsCutOff(t *testing.T) {
	const member = 4 << 20
	packed := gzipped(strings.Repeat(" ", member))
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		fmt.Fprint(w, strings.Repeat(packed, maxDecompressed/member+1))
	})
	req := testrig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, r.proxy.URL+"/u/a/v2/x", nil))
	req.Header.Set("Accept-Encoding", "identity")
	res := testrig.Must(r.proxy.Client().Do(req))
	defer res.Body.Close()
	if n, err := io.Copy(io.Discard, res.Body); err == nil || n > maxDecompressed || n < maxDecompressed-member {
		t.Errorf("%d bytes came, and then %v", n, err)
	}
}

func TestPackedResponseIsPassedOnAsItComes(t *testing.T) {
	arrived := make(chan struct{})
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		packer := gzip.NewWriter(w)
		fmt.Fprint(packer, "first")
		_ = packer.Flush()
		_ = http.NewResponseController(w).Flush()
		select {
		case <-arrived:
		case <-req.Context().Done():
		}
	})
	conn, seen := r.open("GET /u/a/v2/x"), []byte(nil)
	for piece := make([]byte, 512); !bytes.Contains(seen, []byte("first")); {
		seen = append(seen, piece[:testrig.Must(conn.Read(piece))]...)
	}
	close(arrived)
}

func TestOnlySoManyRequestsGetAWideWindowAndEachGivesItBack(t *testing.T) {
	all := newTiers(nil)
	var taken []*tier
	var total int
	for range defaultLimits.requests {
		l := all.acquire()
		taken, total = append(taken, l), total+l.transport.(*http.Transport).HTTP2.MaxReceiveBufferPerStream
	}
	taken[0].release()
	if total != 92<<20 || all.acquire() != all[0] {
		t.Errorf("the windows add up to %d, or a free wide one is not used", total)
	}

	var pacer fakePacer
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Retry-After", "25")
		status, err := strconv.Atoi(req.URL.RawQuery)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(status)
	}, pacer.use)
	for _, status := range []string{"200", "401", "429", "broken"} {
		r.do("GET /u/a/v2/x?" + status)
	}
	wide := r.mergeStage().next.(*retryStage).next.(*rateLimitStage).next.(*markSentStage).next.(*throttlingStage).next.(*tokenStage).sender.tiers[0]
	testrig.Eventually(t, "the tier is empty", func() bool { return wide.inUse.Load() == 0 })
}

func TestServerTimingTellsTheQueueFromHarvest(t *testing.T) {
	const slow = 50 * time.Millisecond
	pacer := fakePacer{paused: 1500 * time.Millisecond}
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(slow)
		w.Header().Set("Server-Timing", "db;dur=7")
	}, pacer.use)
	timing := strings.Join(r.do("GET /u/a/v2/x").header["Server-Timing"], ", ")
	parts := regexp.MustCompile(`^db;dur=7, queue;dur=1500\.0, harvest;dur=(\d+)\.\d, proxy;dur=\d+\.\d$`).FindStringSubmatch(timing)
	if parts == nil || testrig.Must(strconv.ParseInt(parts[1], 10, 64)) < slow.Milliseconds() {
		t.Errorf("got %s", timing)
	}
	if got := r.do("GET /v2/x"); !strings.HasPrefix(got.header.Get("Server-Timing"), "queue;dur=0.0, harvest;dur=0.0, proxy;dur=") {
		t.Errorf("an error has %v", got.header)
	}
}
