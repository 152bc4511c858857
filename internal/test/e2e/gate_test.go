package e2e

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

// A gate holds back the reply to the first call that reaches it, after Harvest
// has acted on that call. Later calls go straight through.
type gate struct {
	t       *testing.T
	reached atomic.Bool
	acted   chan struct{}
	opened  chan struct{}
}

func newGate(t *testing.T) *gate {
	return &gate{t: t, acted: make(chan struct{}), opened: make(chan struct{})}
}

func (f *fixture) holdTokenResponse() *gate {
	g := newGate(f.t)
	f.harvest.InterceptTokenCalls(g.intercept)
	return g
}

func (g *gate) intercept(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if g.reached.Swap(true) {
		next.ServeHTTP(w, r)
		return
	}
	reply := httptest.NewRecorder()
	next.ServeHTTP(reply, r)
	close(g.acted)
	select {
	case <-g.opened:
	case <-g.t.Context().Done():
	}
	relay(w, reply)
}

func relay(w http.ResponseWriter, reply *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), reply.Header())
	w.WriteHeader(reply.Code)
	_, _ = reply.Body.WriteTo(w)
}

func (g *gate) await() {
	g.t.Helper()
	select {
	case <-g.acted:
	case <-time.After(time.Minute):
		g.t.Fatal("gave up waiting until Harvest has acted on the call")
	}
}

func (g *gate) open() { close(g.opened) }
