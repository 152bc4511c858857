package app

import (
	"context"
	"net"
	"net/http"
	"sync"
)

// A port is one listening server, which can be stopped without losing track of a request.
type port struct {
	name     string
	listener net.Listener
	server   *http.Server
	// tunnels, if set, is a second source of connections.
	tunnels net.Listener

	// cancel ends the context of every request.
	cancel context.CancelFunc
	// connections counts each until its last handler has returned.
	connections sync.WaitGroup
}

func newPort(name string, listener net.Listener, server *http.Server) *port {
	ctx, cancel := context.WithCancel(context.Background())
	p := &port{name: name, listener: listener, server: server, cancel: cancel}
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			p.connections.Add(1)
		case http.StateClosed, http.StateHijacked:
			p.connections.Done()
		}
	}
	return p
}

// finish takes no more requests, and reports whether those under way ended before ctx. If not, it cuts them off.
func (p *port) finish(ctx context.Context) bool {
	defer p.cancel()
	if p.server.Shutdown(ctx) == nil {
		return true
	}
	// Close reports only on the listeners, which Shutdown has closed.
	_ = p.server.Close()
	return false
}

// awaitHandlers follows finish. It returns when the requests that were cut off have been logged, or ctx ends.
func (p *port) awaitHandlers(ctx context.Context) {
	ctx, done := context.WithCancel(ctx)
	go func() {
		p.connections.Wait()
		done()
	}()
	<-ctx.Done()
}
