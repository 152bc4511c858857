package proxy

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/internal/traffic/links"
)

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	testrig.Must(io.WriteString(w, text))
	_ = w.Close()
	return packed.String()
}

func TestResponseComesBackAsSentLessCookies(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		h := w.Header()
		h.Set("Set-Cookie", "early=1")
		w.WriteHeader(http.StatusEarlyHints)
		h["Content-Type"], h["Hint"], h["Date"] = nil, []string{"a", "b"}, []string{"then"}
		h.Set("Location", "https://elsewhere.example/?access_token=theirs")
		w.WriteHeader(http.StatusFound)
		fmt.Fprint(w, "<html>moved")
	})
	got := r.do("GET /u/a/v2/x")
	got.header.Del("Server-Timing")
	want := "302 map[Content-Length:[11] Date:[then] Hint:[a b] Location:[https://elsewhere.example/?access_token=theirs]] <html>moved"
	if text := fmt.Sprint(got.status, got.header, " ", got.body); text != want || r.calls.Load() != 1 {
		t.Errorf("got  %s\nwant %s", text, want)
	}
}

func TestEchoedTokenNeverReachesTheCaller(t *testing.T) {
	for _, contentType := range []string{"text/html", "application/json", "application/xml"} {
		for _, padding := range []int{0, pieceSize - 20, 5 * pieceSize} {
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				back := "/login?back=" + url.QueryEscape(req.RequestURI)
				body := strings.Repeat(" ", padding) + `{"a":"` + req.RequestURI + `","links":{"b":"` + back + `"}}`
				w.Header().Set("Content-Type", contentType)
				w.Header().Set("Location", back)
				w.Header().Set("Link", req.RequestURI)
				if req.Header.Get("Accept-Encoding") == "gzip" {
					w.Header().Set("Content-Encoding", "gzip")
					body = gzipped(body)
				}
				http.ServeContent(w, req, "", time.Time{}, strings.NewReader(body))
			}, inQuery)
			for _, header := range []string{"Accept-Encoding: br, gzip", "Accept-Encoding: br", "Range: bytes=0-35"} {
				got := r.do("GET /u/a/v2/x", header)
				all := fmt.Sprint(got.header, got.body)
				if got.err != nil || strings.Count(all, "xxxxxxxxxxxxxxxx%") != 4 || strings.Contains(all, "FirstPart") || strings.Contains(all, "Third") {
					t.Errorf("%s, %s, padded by %d: got %v %s", contentType, header, padding, got.err, strings.Join(strings.Fields(all), " "))
				}
			}
		}
	}
}

func TestLinksLeadBackAsTheCallerCame(t *testing.T) {
	const base = "http://localhost:7480"
	for _, c := range []struct {
		request, link, want string
	}{
		{"GET /u/a%40b/v2/x", "UP/api/v2/x?page=2&a=%2F", base + "/u/a%40b/v2/x?page=2&a=%2F"},
		{"GET /u/a/api/v2/x", "https://API.harvestapp.com:443/v2/x/7", base + "/u/a/api/v2/x/7"},
		{"GET /u/a/v2/x\nHost: [::1]:9", "UP/v2/x#part", "http://[::1]:9/u/a/v2/x#part"},
		{"GET /v2/x\nX-Harvest-User: a", "UP/v2/x?access_token=" + escapedToken + "&page=2", base + "/v2/x?page=2"},
		{"GET /v2/x?access_token=user:a%2Bb", "UP/v2/x?page=2&access_token=" + testToken, base + "/v2/x?page=2&access_token=user%3Aa%2Bb"},
		{"GET /u/a/v2/x?account_id=7", "UP/v2/x/1", base + "/u/a/v2/x/1?account_id=7"},
		{"GET /u/a/v2/x?account_id=7", "UP/v2/x?account_id=7&page=2", base + "/u/a/v2/x?account_id=7&page=2"},
		{"GET /u/a/v2/x", "/projects/123", "/projects/123"},
		{"GET /u/a/v2/x", "/projects/123?access_token=" + escapedToken, "/projects/123"},
		{"GET /u/a/v2/x", "https://api.harvestapp.com.example/v2/x?", "https://api.harvestapp.com.example/v2/x?"},
		{"GET /u/a/v2/x", "https://api.harvestapp.com@example.com/v2", "https://api.harvestapp.com@example.com/v2"},
		{"GET /u/a/v2/x", "https://example.com/?a=1&access_token=" + escapedToken, "https://example.com/?a=1"},
	} {
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			link := strings.Replace(c.link, "UP", "http://"+req.Host, 1)
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Location", link)
			fmt.Fprintf(w, `{"links":{"next":%q}}`, link)
		})
		lines := strings.Split(c.request, "\n")
		if got := r.do(lines[0], lines[1:]...); got.header.Get("Location") != c.want || got.body != `{"links":{"next":"`+c.want+`"}}` {
			t.Errorf("%+v: got %s and %s", c, got.header.Get("Location"), got.body)
		}
	}
}

const (
	harvestPage = `{"id":9007199254740993, "notes":"https://api.harvestapp.com/v2/x","a":{"links":{"b":"https://api.harvestapp.com/v2/x"}},` +
		`"links" : {"next":"https:\/\/api.harvestapp.com\/v2\/x?a=1\u0026b=2","last":null},"z":1.0}`
	proxiedPage = `{"id":9007199254740993, "notes":"https://api.harvestapp.com/v2/x","a":{"links":{"b":"https://api.harvestapp.com/v2/x"}},` +
		`"links" : {"next":"http://localhost:7480/u/a/v2/x?a=1&b=2","last":null},"z":1.0}`
)

// serveAs answers with body, packed if that is asked for, under a strong ETag.
func serveAs(contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		sent := body
		if req.Header.Get("Accept-Encoding") == "gzip" {
			w.Header().Set("Content-Encoding", "gzip")
			sent = gzipped(body)
		}
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("Content-Length", strconv.Itoa(len(sent)))
		w.Header().Set("Etag", `"tag"`)
		if strings.HasSuffix(req.Header.Get("If-None-Match"), `"tag"`) {
			w.WriteHeader(http.StatusNotModified)
		}
		fmt.Fprint(w, sent)
	}
}

func TestRewrittenResponseKeepsItsLengthEncodingAndValidatorsTrue(t *testing.T) {
	for _, padding := range []string{"", strings.Repeat(" ", 3*pieceSize)} {
		r := newRig(t, serveAs("application/json; charset=utf-8", padding+harvestPage))
		for _, accepts := range []string{"identity", "gzip, deflate, br", "gzip;q=0"} {
			got := r.do("GET /u/a/v2/x", "Accept-Encoding: "+accepts)
			if got.err != nil || got.body != padding+proxiedPage || got.header.Get("Content-Encoding") != "" || got.header.Get("Etag") != `W/"tag"` {
				t.Errorf("%s: got %v %v %s", accepts, got.err, got.header, strings.TrimSpace(got.body))
			}
		}
		if got := r.do("GET /u/a/v2/x", `If-None-Match: W/"tag"`); got.status != http.StatusNotModified {
			t.Errorf("got %d", got.status)
		}
		if got := r.do("HEAD /u/a/v2/x"); got.header.Get("Content-Length") != strconv.Itoa(len(padding+harvestPage)) {
			t.Errorf("HEAD got %v", got.header)
		}
	}
}

func TestOtherResponsesPassThroughUntouched(t *testing.T) {
	for contentType, body := range map[string]string{
		"text/html": harvestPage, "application/xml": harvestPage, "image/png": harvestPage, "application/json": `{"not": JSON`,
	} {
		neverPacks := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			req.Header.Del("Accept-Encoding")
			serveAs(contentType, body)(w, req)
		})
		r := newRig(t, serveAs(contentType, body))
		for r, tag := range map[*rig]string{neverPacks: `"tag"`, r: `W/"tag"`} {
			if got := r.do("GET /u/a/v2/x"); got.body != body || got.header.Get("Etag") != tag || got.header.Get("Content-Length") == "" {
				t.Errorf("%s: got %v %s", contentType, got.header, got.body)
			}
		}
		if got := r.do("GET /u/a/v2/x", "Accept-Encoding: gzip"); contentType != "application/json" && got.body != gzipped(body) {
			t.Errorf("%s was unpacked", contentType)
		}
	}
}

func TestResponseCutShortNeverLooksWhole(t *testing.T) {
	long := `{"notes":"` + strings.Repeat("n", 3*pieceSize)
	packed, longPacked := gzipped(harvestPage), gzipped(strings.Repeat(" ", 100*pieceSize)+harvestPage)
	for name, raw := range map[string]string{
		"short":         "Content-Length: 900\r\n\r\n" + harvestPage,
		"long":          "Content-Length: 900000\r\n\r\n" + long,
		"chunked":       "Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n",
		"gzip":          "Content-Encoding: gzip\r\n\r\n" + packed[:len(packed)-4],
		"long gzip":     "Content-Encoding: gzip\r\n\r\n" + longPacked[:len(longPacked)-4],
		"short gzip":    "Content-Encoding: gzip\r\nContent-Length: 900\r\n\r\n" + packed,
		"unframed gzip": "Content-Encoding: gzip\r\n\r\n",
		"no gzip yet":   "Content-Encoding: gzip\r\nContent-Length: 900\r\n\r\n",
		"unframed":      "\r\n" + long,
	} {
		r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"+raw)
			_ = conn.Close()
		})
		res, err := r.proxy.Client().Get(r.proxy.URL + "/u/a/v2/x")
		if err != nil {
			continue
		}
		if _, err = io.ReadAll(res.Body); err == nil && res.StatusCode != http.StatusBadGateway {
			t.Errorf("%s: the caller read a whole %d", name, res.StatusCode)
		}
		res.Body.Close()
	}
}

func TestRewritingTakesTheSameMemoryForAPageTenTimesTheSize(t *testing.T) {
	allocated := func(records int) uint64 {
		record := fmt.Sprintf(`{"id":1,"notes":%q},`, strings.Repeat("n", 1000))
		page := strings.NewReader(`{"` + strings.Repeat("k", records) + `":[` + strings.Repeat(record, records) + `1],"links":{"next":"x"}}`)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		body := &responseBody{source: page, pool: &bufferPool{readSize: pieceSize}, transforms: []transform{maskTransform(secret.New(testToken)), (&links.Scanner{Rewrite: strings.ToUpper}).Edit}}
		for _, err := body.next(); err == nil; {
			_, err = body.next()
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	page, tenfold := allocated(2000), allocated(20_000)
	if t.Logf("%d bytes allocated, then %d", page, tenfold); tenfold > 2*page {
		t.Error("memory grows with the page")
	}
}

func TestOwnErrorsCanBeToldApartAndOwn401sHaveAChallenge(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Proxy-Status", "harvest-proxy; error=x") })
	if got := r.do("GET /u/a/v2/x"); got.header["Proxy-Status"] != nil {
		t.Errorf("Harvest's answer has %v", got.header)
	}
	r.grants.replacement.Store(new(""))
	if got := r.do("GET /u/a/v2/x"); !got.isError(401, "not_connected") || !strings.HasPrefix(got.header.Get("WWW-Authenticate"), "Bearer realm=") {
		t.Errorf("got %d %v", got.status, got.header)
	}
}
