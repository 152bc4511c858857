//go:build linux

package bench

import (
	"bytes"
	"compress/gzip"
	"encoding/pem"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// An origin is an upstream, as a proxy is told of it.
type origin struct {
	url string
	// roots is a file with its certificate, if it has one.
	roots string
}

func rootsOf(b *bench, server *httptest.Server) string {
	return testrig.File(b, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
}

// likeHarvest serves a page of time entries as Harvest does: over TLS and HTTP/2,
// in gzip if that is asked for, and delay away in each direction.
func (b *bench) likeHarvest(records int, delay time.Duration) origin {
	var page, packed []byte
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ") || r.ProtoMajor != 2 {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		h, body := w.Header(), page
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			h.Set("Content-Encoding", "gzip")
			body = packed
		}
		h.Set("Content-Type", "application/json; charset=utf-8")
		h.Set("Cache-Control", "no-cache, no-store")
		h.Set("Etag", `W/"4f1c0e6a9d2b7c3851e0a4d6b9f27c13"`)
		h.Set("X-Request-Id", "9d2b7c38-51e0-a4d6-b9f2-7c134f1c0e6a")
		h.Set("Vary", "Accept-Encoding")
		h.Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body)
	}))
	address := server.Listener.Addr().String()
	if delay > 0 {
		relay := testrig.NewRelay(b, address)
		relay.Delay(2 * delay)
		address = relay.Addr
	}
	page = entriesPage("https://"+address, records)
	packed = pack(page)
	server.EnableHTTP2 = true
	server.StartTLS()
	b.Cleanup(server.Close)
	b.Cleanup(server.CloseClientConnections)
	fmt.Printf("  a page of %d: %d bytes, %d in gzip\n", records, len(page), len(packed))
	return origin{"https://" + address, rootsOf(b, server)}
}

func pack(data []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	testrig.Must(w.Write(data))
	testrig.Must(0, w.Close())
	return packed.Bytes()
}

// entriesPage has made-up values in the shape of Harvest's time entries, varied
// enough to pack about as well as a real page does.
func entriesPage(origin string, records int) []byte {
	dice := rand.New(rand.NewPCG(1, 0))
	words := strings.Fields(`review plan call client draft fix deploy meeting design invoice report test update notes sprint budget
		launch copy research estimate support migrate audit onboarding follow-up workshop prototype feedback release schedule`)
	phrase := func(n int) string {
		picked := make([]string, n)
		for i := range picked {
			picked[i] = words[dice.IntN(len(words))]
		}
		return strings.Join(picked, " ")
	}
	moment := func() string { return time.Unix(1_790_000_000+dice.Int64N(9_000_000), 0).UTC().Format(time.RFC3339) }
	some := func(n int, one func() string) func() string {
		all := make([]string, n)
		for i := range all {
			all[i] = one()
		}
		return func() string { return all[dice.IntN(n)] }
	}
	named := func(more string) func() string {
		return func() string { return fmt.Sprintf(`{"id":%d,"name":%q%s}`, 1e6+dice.IntN(9e6), phrase(2), more) }
	}
	assignment := func(fields string) func() string {
		return func() string {
			return fmt.Sprintf(`{"id":%d,%s,"is_active":true,"created_at":%q,"updated_at":%q,"hourly_rate":%d.0}`,
				1e8+dice.IntN(9e8), fields, moment(), moment(), 50+dice.IntN(150))
		}
	}
	user, client, project, task := some(25, named("")), some(12, named(`,"currency":"USD"`)), some(30, named(`,"code":null`)), some(10, named(""))
	userAssignment, taskAssignment := some(600, assignment(`"is_project_manager":false`)), some(400, assignment(`"billable":true`))

	page := []byte(`{"time_entries":[`)
	for i := range records {
		if i > 0 {
			page = append(page, ',')
		}
		hours, notes := float64(1+dice.IntN(800))/100, fmt.Sprintf("#%d %s %x%x", dice.IntN(1e5), phrase(1+dice.IntN(9)), dice.Uint64(), dice.Uint32())
		if dice.IntN(10) == 0 {
			notes += "\n[ticket] \"" + phrase(2) + `"`
		}
		page = fmt.Appendf(page, `{"id":%d,"spent_date":%q,"hours":%v,"rounded_hours":%.1f,"notes":%q,`+
			`"is_locked":false,"locked_reason":null,"is_billed":false,"timer_started_at":null,`+
			`"is_running":false,"billable":true,"budgeted":false,"billable_rate":%d.0,"cost_rate":null,"created_at":%q,"updated_at":%q,`+
			`"user":%s,"client":%s,"project":%s,"task":%s,"user_assignment":%s,"task_assignment":%s,"invoice":null,"external_reference":null}`,
			2e9+dice.IntN(1e8), moment()[:10], hours, hours, notes, 50+dice.IntN(150), moment(), moment(),
			user(), client(), project(), task(), userAssignment(), taskAssignment())
	}
	return append(append(page, ']', ','), pageEnd(origin, records)...)
}

// pageEnd is what follows the records of a page.
func pageEnd(origin string, records int) string {
	link := func(page int) string {
		return fmt.Sprintf(`"%s%s?page=%d\u0026per_page=%d"`, origin, entriesPath, page, records)
	}
	return fmt.Sprintf(`"per_page":%d,"total_pages":9,"total_entries":%d,"next_page":3,"previous_page":1,"page":2,`+
		`"links":{"first":%s,"next":%s,"previous":%s,"last":%s}}`, records, 9*records, link(1), link(3), link(1), link(9))
}
