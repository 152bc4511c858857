package forwarder

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/gateway"
	"harvest-proxy/internal/traffic/tunnel"
)

const (
	noBody    = "\r\n"
	smallBody = "Content-Length: 5\r\n\r\nhello"
)

func TestPathAndQueryArriveByteForByte(t *testing.T) {
	echoTarget := func(w http.ResponseWriter, in *http.Request) {
		fmt.Fprint(w, strings.TrimPrefix(in.RequestURI, "http://gateway.test"))
	}
	withRig(t, echoTarget, func(t *testing.T, r *rig) {
		for _, target := range []string{
			"/u/a%2Fb/v2/x", "/v2/%61/../b/./", "/u/é|^/v2", "//u/alice//v2", "//other.test/v2", "/v2?", "/v2?a=%zz;b=+&&c", "/v2#x",
		} {
			if got := r.call("GET "+target, noBody); got.body != target {
				t.Errorf("%s arrived as %s", target, got.body)
			}
		}
	})
}

func TestGatewayGetsTheSidecarsHeadersWhateverTheClientSends(t *testing.T) {
	var got http.Header
	withRig(t, func(_ http.ResponseWriter, in *http.Request) { got = in.Header }, func(t *testing.T, r *rig) {
		headers := strings.Join([]string{
			"Connection: Authorization, X-Harvest-Host, X-Harvest-User, X-Harvest-Default-User, X-Private",
			"X-Private: 1", "Keep-Alive: 1", "Upgrade: h2c", "Proxy-Authorization: Basic eDp5", "Accept: text/csv",
			"Authorization: Bearer real", "Authorization: bearer user:bob", "X-Harvest-User: alice",
			"X-Harvest-Host: other.test", "X-Harvest-Default-User: other", "X-Harvest-Tunnel: api",
		}, "\r\n") + "\r\n\r\n"
		want := http.Header{
			"Accept":         {"text/csv"},
			"Authorization":  {"Bearer " + podToken},
			"X-Harvest-User": {"alice", "bob"},
			"X-Harvest-Host": {"localhost:7480"},
		}
		r.call("GET /v2", headers)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}

		r.handler.DefaultUser = "carol"
		r.call("GET /v2", "User-Agent: mine\r\nX-Harvest-Default-User: other\r\n\r\n")
		if fmt.Sprint(got["User-Agent"], got[gateway.DefaultUserHeader]) != "[mine] [carol]" {
			t.Errorf("got %v", got)
		}
	})
}

func TestNameInAProxyURLMustFitInAHeader(t *testing.T) {
	withRig(t, echoBody, func(t *testing.T, r *rig) {
		for _, user := range []string{" alice", "alice\r\nX-Other: 1"} {
			_, err := r.handler.newRequest(httptest.NewRequest(http.MethodGet, "/v2", nil), &tunnel.Target{User: user})
			if !problem.Is(err, problem.InvalidUser) {
				t.Errorf("%q gave %v", user, err)
			}
		}
	})
}

func TestResponseIsRelayedAsItIs(t *testing.T) {
	redirect := func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Content-Type"] = nil
		w.Header().Set("Location", "/elsewhere")
		w.Header().Set("Content-Encoding", "gzip")
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusFound)
		fmt.Fprint(w, "not really gzip")
	}
	withRig(t, redirect, func(t *testing.T, r *rig) {
		got := r.call("GET /v2", noBody)
		r.want(got, http.StatusFound, "not really gzip")
		got.header.Del("Date")
		want := http.Header{"Location": {"/elsewhere"}, "Content-Encoding": {"gzip"}, "Content-Length": {"15"}}
		if !reflect.DeepEqual(got.header, want) || r.calls.Load() != 1 {
			t.Errorf("got %v after %d calls", got.header, r.calls.Load())
		}
	})
}

func TestResponseThatBreaksOffOrStallsDoesNotLookComplete(t *testing.T) {
	half := func(w http.ResponseWriter, in *http.Request) {
		fmt.Fprint(w, "half")
		_ = http.NewResponseController(w).Flush()
		if in.URL.Path == "/stall" {
			<-in.Context().Done()
		}
		panic(http.ErrAbortHandler)
	}
	withRig(t, half, func(t *testing.T, r *rig) {
		for _, path := range []string{"/break", "/stall"} {
			if got := r.call("GET "+path, noBody); got.body != "half" || got.bodyErr == nil {
				t.Errorf("%s gave %+v", path, got)
			}
		}
	})
}

func TestSilentGatewayTimesOutButASlowOneDoesNot(t *testing.T) {
	silentOrSlow := func(w http.ResponseWriter, in *http.Request) {
		if in.URL.Path == "/silent" {
			time.Sleep(2 * testTimeout)
			return
		}
		for range 3 {
			time.Sleep(testTimeout - time.Second)
			fmt.Fprint(w, "x")
			_ = http.NewResponseController(w).Flush()
		}
	}
	withRig(t, silentOrSlow, func(_ *testing.T, r *rig) {
		r.want(r.call("GET /silent", noBody), http.StatusGatewayTimeout, "The gateway was silent")
		r.want(r.call("POST /silent", "Content-Length: 9\r\n\r\nhalf"), http.StatusGatewayTimeout, "The gateway was silent")
		r.want(r.call("GET /slow", noBody), http.StatusOK, "xxx")
	})
}

func TestRequestIsNotRepeatedAfterItsConnectionBreaks(t *testing.T) {
	breakOff := func(_ http.ResponseWriter, in *http.Request) {
		if in.URL.Path == "/break" {
			panic(http.ErrAbortHandler)
		}
	}
	withRig(t, breakOff, func(t *testing.T, r *rig) {
		for _, c := range []struct{ method, rest string }{
			{method: "GET", rest: noBody},
			{method: "DELETE", rest: "Idempotency-Key: 1\r\n\r\n"},
			{method: "POST", rest: "Idempotency-Key: 1\r\n" + smallBody},
		} {
			// net/http repeats a request only on a connection that has been used before.
			r.call("GET /", noBody)
			r.calls.Store(0)
			r.want(r.call(c.method+" /break", c.rest), http.StatusBadGateway, "The connection to the gateway broke")
			synctest.Wait()
			if r.calls.Load() != 1 {
				t.Errorf("a %s was sent %d times", c.method, r.calls.Load())
			}
		}
	})
}

func TestErrorDoesNotQuoteAPeerThatEchoesTheToken(t *testing.T) {
	echoAsStatus := func(w http.ResponseWriter, in *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(conn, in.Header.Get("Authorization"), "\r\n\r\n")
		_ = conn.Close()
	}
	withRig(t, echoAsStatus, func(_ *testing.T, r *rig) {
		r.want(r.call("GET /v2", noBody), http.StatusBadGateway, "upstream_unreachable")
	})
}

func TestWriteWaitsForAGatewayThatComesBack(t *testing.T) {
	withRig(t, echoBody, func(t *testing.T, r *rig) {
		r.gatewayDown.Store(true)
		time.AfterFunc(retryTime-time.Second, func() { r.gatewayDown.Store(false) })
		r.want(r.call("POST /v2", smallBody), http.StatusOK, "hello")
		if r.calls.Load() != 1 {
			t.Errorf("it was sent %d times", r.calls.Load())
		}
	})
}

func TestOnlyTheFirstConnectionIsAwaitedForLong(t *testing.T) {
	withRig(t, echoBody, func(t *testing.T, r *rig) {
		r.handler.Client.FirstRetryTime = 20 * time.Second
		wantFailureAfter := func(want time.Duration) {
			r.gatewayDown.Store(true)
			began := time.Now()
			r.want(r.call("GET /v2", noBody), http.StatusBadGateway, "The gateway could not be reached")
			if waited := time.Since(began).Truncate(time.Second); waited != want {
				t.Errorf("it gave up after %v, want %v", waited, want)
			}
			r.gatewayDown.Store(false)
		}
		wantFailureAfter(20 * time.Second)
		r.want(r.call("GET /v2", noBody), http.StatusOK, "")
		time.Sleep(idleTimeout + time.Millisecond)
		// It would succeed if the idle connection were still there.
		wantFailureAfter(retryTime)
	})
}

func TestShutdownEndsTheWaitForAConnection(t *testing.T) {
	withRig(t, echoBody, func(_ *testing.T, r *rig) {
		r.gatewayDown.Store(true)
		time.AfterFunc(time.Second, r.stopSending)
		r.want(r.call("POST /v2", smallBody), http.StatusServiceUnavailable, "has not sent the request")
	})
}

func TestWriteIsNotFinishedIfItsClientLeftWhileItWaitedToConnect(t *testing.T) {
	var whole atomic.Int64
	countWhole := func(_ http.ResponseWriter, in *http.Request) {
		if _, err := io.ReadAll(in.Body); err == nil {
			whole.Add(1)
		}
	}
	withRig(t, countWhole, func(t *testing.T, r *rig) {
		for _, rest := range []string{noBody, smallBody, "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n"} {
			r.gatewayDown.Store(true)
			conn := r.start("POST /v2", rest)
			time.Sleep(time.Second)
			_ = conn.Close()
			synctest.Wait()
			r.gatewayDown.Store(false)
			time.Sleep(time.Minute)
			if whole.Swap(0) != 0 {
				t.Errorf("the gateway got all of %q", rest)
			}
		}
	})
}

func TestRefusalReachesAClientThatHasNotSentItsBody(t *testing.T) {
	refuse := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "close")
		http.Error(w, "refused", http.StatusForbidden)
	}
	withRig(t, refuse, func(_ *testing.T, r *rig) {
		r.want(r.call("POST /v2", "Content-Length: 9000000\r\n\r\nstart"), http.StatusForbidden, "refused")
		r.want(r.call("POST /v2", "Content-Length: 9000000\r\nExpect: 100-continue\r\n\r\n"), http.StatusForbidden, "refused")
	})
}

func TestMalformedBodyIsTheClientsFault(t *testing.T) {
	withRig(t, echoBody, func(_ *testing.T, r *rig) {
		r.want(r.call("POST /v2", "Transfer-Encoding: chunked\r\n\r\nzz\r\n"), http.StatusBadRequest, "body broke off")
	})
}
