package proxy

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/test/testrig"
)

type auditLine struct {
	Level, Msg, Caller, User, Account, Method, Path, Error string
	Status                                                 int
	Sent                                                   bool
	RequestID                                              string `json:"request_id"`
	TraceID                                                string `json:"trace_id"`
}

func loggingTo(log io.Writer) func(*Config) {
	return func(cfg *Config) { cfg.Caller, cfg.Log = "pod", slog.New(slog.NewJSONHandler(log, nil)) }
}

// trail returns the lines at the level info, once the proxy has finished every request.
func (r *rig) trail(log *testrig.Buffer) (lines []auditLine) {
	r.proxy.Close()
	for text := range strings.Lines(log.String()) {
		var line auditLine
		if testrig.Must(0, json.Unmarshal([]byte(text), &line)); line.Level == "INFO" {
			lines = append(lines, line)
		}
	}
	return lines
}

func TestEachWriteGivesOneLineThatSaysWhoMadeIt(t *testing.T) {
	const trace = "4bf92f3577b34da6a3ce929d0e0e4736"
	sent := func(method, path string, change func(*auditLine)) []auditLine {
		line := auditLine{Level: "INFO", Msg: "write", Caller: "pod", User: "alice", Account: "42", Method: method, Path: path, Status: 200, Sent: true, RequestID: "for-" + method}
		if change != nil {
			change(&line)
		}
		return []auditLine{line}
	}
	for name, c := range map[string]struct {
		request []string
		want    []auditLine
	}{
		"a read":                 {[]string{"GET /u/alice/v2/time_entries"}, nil},
		"a client's own refresh": {[]string{"POST /oauth2/token?grant_type=refresh_token&refresh_token=user:alice"}, nil},
		"a deletion": {
			[]string{"DELETE /u/alice/v2/time_entries/7?notes=private", "X-Harvest-Caller: web", "Harvest-Account-Id: 9", "Traceparent: 00-" + trace + "-00f067aa0ba902b7-01"},
			sent("DELETE", "/v2/time_entries/7", func(l *auditLine) { l.Caller, l.Account, l.TraceID = "web", "9", trace }),
		},
		"a GET that changes something":        {[]string{"GET /u/alice/people/1/toggle"}, sent("GET", "/people/1/toggle", nil)},
		"a replay after a 401":                {[]string{"PATCH /u/alice/v2/stale"}, sent("PATCH", "/v2/stale", nil)},
		"a bad traceparent":                   {[]string{"PUT /u/alice/v2/x", "Traceparent: 00-private" + trace[7:] + "-00f067aa0ba902b7-01"}, sent("PUT", "/v2/x", nil)},
		"a traceparent with no parent":        {[]string{"PUT /u/alice/v2/x", "Traceparent: 00-" + trace + "-0000000000000000-01"}, sent("PUT", "/v2/x", nil)},
		"a traceparent with a field too many": {[]string{"PUT /u/alice/v2/x", "Traceparent: 00-" + trace + "-00f067aa0ba902b7-01-x"}, sent("PUT", "/v2/x", nil)},
		"a later version's traceparent": {
			[]string{"PUT /u/alice/v2/x", "Traceparent: 01-" + trace + "-00f067aa0ba902b7-01-x"}, sent("PUT", "/v2/x", func(l *auditLine) { l.TraceID = trace }),
		},
		"Harvest's failure": {[]string{"POST /u/alice/v2/failing"}, sent("POST", "/v2/failing", func(l *auditLine) { l.Status = 500 })},
		"an echo of the token": {
			[]string{"POST /u/alice/v2/echo"}, sent("POST", "/v2/echo", func(l *auditLine) { l.RequestID = strings.Repeat("x", len(testToken)-2) + "==" }),
		},
		"a lost answer": {
			[]string{"POST /u/alice/v2/lost"}, sent("POST", "/v2/lost", func(l *auditLine) { l.Status, l.RequestID, l.Error = 502, "", "upstream_unreachable" }),
		},
		"a refusal before the request is parsed": {
			[]string{"DELETE /u/alice/v2/x?notes=private", "X-Harvest-Caller: web", "Origin: http://127.0.0.1:1"},
			[]auditLine{{Level: "INFO", Msg: "write", Caller: "web", Method: "DELETE", Path: "/u/alice/v2/x", Status: 403, Error: "forbidden"}},
		},
		"a caller's invalid name": {
			[]string{"DELETE /u/alice/v2/x", "X-Harvest-Caller: private name!"},
			[]auditLine{{Level: "INFO", Msg: "write", Method: "DELETE", Path: "/u/alice/v2/x", Status: 400, Error: "bad_request"}},
		},
		"a refusal": {
			[]string{"POST /u/alice/oauth2/authorize"},
			sent("POST", "/oauth2/authorize", func(l *auditLine) {
				l.Status, l.Account, l.Sent, l.RequestID, l.Error = 403, "", false, "", "forbidden"
			}),
		},
	} {
		t.Run(name, func(t *testing.T) {
			var log testrig.Buffer
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				switch w.Header().Set("X-Request-Id", "for-"+req.Method); {
				case req.URL.Path == "/v2/stale" && req.Header.Get("Authorization") != "Bearer "+renewedToken:
					w.WriteHeader(http.StatusUnauthorized)
				case req.URL.Path == "/v2/failing":
					w.WriteHeader(http.StatusInternalServerError)
				case req.URL.Path == "/v2/echo":
					w.Header().Set("X-Request-Id", testToken)
				case req.URL.Path == "/v2/lost":
					panic(http.ErrAbortHandler)
				}
			}, loggingTo(&log))
			r.do(c.request[0], c.request[1:]...)
			if got := r.trail(&log); len(got) != len(c.want) || len(got) == 1 && got[0] != c.want[0] || strings.Contains(log.String(), "private") {
				t.Errorf("got %s\nwant %+v", &log, c.want)
			}
		})
	}
}

func TestAuditKeepsHarvestsStatusWhenTheCallerLeavesInMidResponse(t *testing.T) {
	var log testrig.Buffer
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, "the start")
		_ = http.NewResponseController(w).Flush()
		<-req.Context().Done()
	}, loggingTo(&log))
	conn := r.open("POST /u/alice/v2/time_entries")
	testrig.Must(conn.Read(make([]byte, 1)))
	_ = conn.Close()
	if got := r.trail(&log); len(got) != 1 || got[0].Status != http.StatusCreated {
		t.Errorf("got %s", &log)
	}
}

func TestAuditNamesEvenMoreCallersThanThePodTellsApart(t *testing.T) {
	var log testrig.Buffer
	r := newRig(t, nil, loggingTo(&log))
	for i := range naming.MaxCallers + 1 {
		r.do("POST /u/alice/v2/time_entries", fmt.Sprint("X-Harvest-Caller: job", i))
	}
	if !slices.ContainsFunc(r.trail(&log), func(line auditLine) bool { return line.Caller == fmt.Sprint("job", naming.MaxCallers) }) {
		t.Errorf("got %s", &log)
	}
}
