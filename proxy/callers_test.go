package proxy

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/metrics"
)

func TestCallerIsTheHeaderOrElseTheSettingOrElseTheHost(t *testing.T) {
	for _, c := range []struct{ setting, header, want string }{{"set", "web", "web"}, {"set", "", "set"}, {"", "", naming.HostCaller()}} {
		uses := make(chan Use, 1)
		r := newRig(t, nil, func(cfg *Config) { cfg.Caller, cfg.CountUse = c.setting, func(use Use) { uses <- use } })
		r.do("GET /u/a/v2/reports/x", callerHeader+": "+c.header)
		if got := <-uses; got != (Use{Payer: "account:42", Caller: c.want, Report: true, Calls: 1}) {
			t.Errorf("%v: got %+v", c, got)
		}
	}
}

func TestBadCallerNameIsRefused(t *testing.T) {
	r := newRig(t, nil)
	for _, names := range []string{"two words", "a,b", "-a", strings.Repeat("a", 64), "a\r\n" + callerHeader + ": b"} {
		if got := r.do("GET /u/a/v2/x", callerHeader+": "+names); !got.isError(400, "bad_request") {
			t.Errorf("%q: got %d %s", names, got.status, got.body)
		}
	}
	r.wantCalls(0)
}

func TestPodTellsOnlySoManyCallersApartAndForgetsQuietOnes(t *testing.T) {
	m := metrics.New("")
	synctest.Test(t, func(t *testing.T) {
		roster := newCallerRegistry("own", m)
		wantKnownAs := func(name, want string) {
			t.Helper()
			if got, _ := roster.identify([]string{name}); got.name != want {
				t.Errorf("%s counts as %s", name, got.name)
			}
		}
		for i := range 1000 {
			_, _ = roster.identify([]string{fmt.Sprint(i)})
		}
		wantKnownAs("new", naming.OtherCaller)
		time.Sleep(callerIdle)
		wantKnownAs("0", "0")
		time.Sleep(time.Second)
		for _, name := range []string{"new", "0", "own"} {
			wantKnownAs(name, name)
		}
	})
	page := httptest.NewRecorder()
	m.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	if n := strings.Count(page.Body.String(), "{caller="); n != 3*naming.MaxCallers {
		t.Errorf("there are %d series", n)
	}
}
