package e2e

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"harvest-proxy/internal/testrig"
)

// A gate holds back the reply to the first call that reaches it, after Harvest
// has acted on that call. Later calls go straight through.
type gate struct {
	t       *testing.T
	reached atomic.Bool
	acted   atomic.Bool
	opened  chan struct{}
}

func newGate(t *testing.T) *gate { return &gate{t: t, opened: make(chan struct{})} }

func (f *fleet) holdTokenReply() *gate {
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
	g.acted.Store(true)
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
	testrig.Eventually(g.t, "Harvest has acted on the call", g.acted.Load)
}

func (g *gate) open() { close(g.opened) }
