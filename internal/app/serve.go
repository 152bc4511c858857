package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"harvest-proxy/internal/settings"
)

// A Server is an App with its ports open.
type Server struct {
	app        *App
	proxy, ops *port
}

type port struct {
	listener net.Listener
	server   *http.Server
}

// Listen opens the App's ports.
func (a *App) Listen() (*Server, error) {
	handler, err := a.proxyHandler()
	if err != nil {
		return nil, err
	}
	s := &Server{app: a}
	if s.proxy, err = a.open("PROXY_LISTEN", a.Settings.Listen, handler); err != nil {
		return nil, err
	}
	if s.ops, err = a.open("PROXY_OPS_LISTEN", a.Settings.OpsListen, a.opsHandler()); err != nil {
		return nil, errors.Join(err, s.proxy.listener.Close())
	}
	s.ops.server.ReadTimeout, s.ops.server.WriteTimeout = 30*time.Second, time.Minute
	return s, nil
}

func (a *App) open(setting string, address settings.Address, handler http.Handler) (*port, error) {
	listener, err := net.Listen("tcp", string(address))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	return &port{listener, &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		// Longer than clients keep theirs, so that it is they who close an idle connection.
		IdleTimeout: 5 * time.Minute,
		ErrorLog:    slog.NewLogLogger(a.Log.Handler(), slog.LevelError),
	}}, nil
}

// ProxyAddr returns the address that takes Harvest calls.
func (s *Server) ProxyAddr() net.Addr { return s.proxy.listener.Addr() }

// OpsAddr returns the address of the metrics and probes.
func (s *Server) OpsAddr() net.Addr { return s.ops.listener.Addr() }

// Serve runs until ctx ends, and then finishes the requests and refreshes under
// way. It fails if a refreshed grant is left unsaved.
func (s *Server) Serve(ctx context.Context) error {
	a := s.app
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	broken := make(chan error, 1)
	for _, p := range []*port{s.proxy, s.ops} {
		go func() {
			if err := p.server.Serve(p.listener); !errors.Is(err, http.ErrServerClosed) {
				select {
				case broken <- err:
				default:
				}
			}
		}()
	}
	var background sync.WaitGroup
	background.Go(func() { a.Store.Sweep(ctx, a.Settings.SweepInterval) })

	a.Log.Info("listening", "proxy", s.ProxyAddr().String(), "ops", s.OpsAddr().String(),
		"version", Version(), "dialect", a.Settings.Dialect.Name)
	if a.Settings.ClientSecret.Empty() {
		a.Log.Warn("HARVEST_CLIENT_SECRET is not set, so only tokens that need no refresh will work")
	}
	var failure error
	select {
	case <-ctx.Done():
	case failure = <-broken:
	}
	stop()
	return errors.Join(failure, s.shutDown(&background))
}

func (s *Server) shutDown(background *sync.WaitGroup) error {
	a := s.app
	a.Log.Info("shutting down")
	ctx, cancel := context.WithTimeout(context.Background(), a.Settings.ShutdownTimeout)
	defer cancel()
	if err := s.proxy.server.Shutdown(ctx); err != nil {
		a.Log.Warn("requests were still in flight at PROXY_SHUTDOWN_TIMEOUT, and are cut off")
	}
	background.Wait()
	// The operations port goes last, so that an unsaved grant can be seen to the end.
	err := a.Close(ctx)
	return errors.Join(err, s.proxy.server.Close(), s.ops.server.Close())
}

// UntilSignal returns a context that SIGTERM or an interrupt ends. A second
// signal then has its usual effect, and ends the process at once.
func UntilSignal() context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop)
	return ctx
}
