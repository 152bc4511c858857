package app

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"syscall"
	"time"

	"harvest-proxy/internal/base/shutdown"
	"harvest-proxy/internal/settings"
)

// A port is an HTTP server with its listeners. It can be stopped without losing track of a request.
type port struct {
	name   string
	server *http.Server
	// listeners has first the listener whose address is the port's. One for ::1 and one for tunnels may follow.
	listeners []net.Listener

	// stopSending has the proxy refuse the requests that it has not sent to Harvest.
	stopSending context.CancelFunc
	// cancelRequests ends the context of every request.
	cancelRequests context.CancelFunc
	// connections counts each connection until its last handler has returned.
	connections sync.WaitGroup
}

func newPort(name string, server *http.Server, listeners []net.Listener, limits *connLimits) *port {
	sending, stopSending := context.WithCancel(context.Background())
	ctx, cancel := context.WithCancel(shutdown.WithSending(context.Background(), sending))
	p := &port{name: name, server: server, stopSending: stopSending, cancelRequests: cancel}
	for _, listener := range listeners {
		p.listeners = append(p.listeners, &limitedListener{Listener: listener, limits: limits})
	}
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

// newHTTPServer returns a server that allows readTimeout for reading a whole request. Zero means no limit.
func newHTTPServer(handler http.Handler, readTimeout time.Duration, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHeader,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       readTimeout,
		// This is longer than clients keep an idle connection, so that it is they who close it.
		IdleTimeout: 5 * time.Minute,
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelError),
	}
}

// listen opens the listeners for address. For "localhost" those are 127.0.0.1 and, if possible, ::1,
// since a client may resolve that name to either.
func listen(address settings.Address, log *slog.Logger) ([]net.Listener, error) {
	first, err := net.Listen("tcp", address.Socket())
	if err != nil {
		return nil, err
	}
	listeners := []net.Listener{first}
	if !address.BothLoopbacks() {
		return listeners, nil
	}

	number := first.Addr().(*net.TCPAddr).Port
	second, err := net.Listen("tcp", net.JoinHostPort("::1", strconv.Itoa(number)))
	// Any error but EADDRINUSE means that this machine has no IPv6.
	switch {
	case err == nil:
		listeners = append(listeners, second)
	case errors.Is(err, syscall.EADDRINUSE):
		log.Warn("another program has this port on ::1, and gets the clients that resolve localhost to that",
			"address", string(address))
	}
	return listeners, nil
}

func (p *port) addr() net.Addr { return p.listeners[0].Addr() }

// start serves each listener in a goroutine. If one fails, its error is sent on failed, unless that is full.
func (p *port) start(failed chan<- error) {
	for _, listener := range p.listeners {
		go func() {
			err := p.server.Serve(listener)
			if errors.Is(err, http.ErrServerClosed) {
				return
			}
			select {
			case failed <- err:
			default:
			}
		}()
	}
}

// closeListeners releases a port that has not been started.
func (p *port) closeListeners() error {
	var errs []error
	for _, listener := range p.listeners {
		errs = append(errs, listener.Close())
	}
	return errors.Join(errs...)
}

// shutDown stops taking requests, and reports whether those in flight finished before ctx ended. If not, it cuts them off.
func (p *port) shutDown(ctx context.Context) bool {
	defer p.cancelRequests()
	err := p.server.Shutdown(ctx)
	if err != nil {
		// Close reports only on the listeners, which Shutdown has already closed.
		_ = p.server.Close()
	}
	return err == nil
}

// awaitHandlers waits until every handler has returned, or ctx ends.
// After shutDown, it gives the requests that were cut off time to be logged.
func (p *port) awaitHandlers(ctx context.Context) {
	returned := make(chan struct{})
	go func() {
		p.connections.Wait()
		close(returned)
	}()
	select {
	case <-returned:
	case <-ctx.Done():
	}
}
