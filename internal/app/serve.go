package app

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"harvest-proxy/internal/webhook"
	"harvest-proxy/tokenstore"
)

// Serve runs until the drain delay after ctx ends, and then finishes the requests
// and refreshes under way. It fails if a refreshed grant is left unsaved.
func (s *Server) Serve(ctx context.Context) error {
	a := s.app
	SurviveBrokenPipes()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go padRuntime(ctx)
	go a.FindRedis(ctx)
	broken := make(chan error, len(s.ports)+1)
	about := []slog.Attr{slog.String("version", Version()), slog.String("dialect", a.Settings.Dialect.Name)}
	for _, p := range s.ports {
		about = append(about, slog.String(p.name, p.listener.Addr().String()))
		serve := func(listener net.Listener) {
			if err := p.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				broken <- err
			}
		}
		go serve(p.listener)
		if p.tunnels != nil {
			go serve(p.tunnels)
		}
	}
	a.Log.LogAttrs(ctx, slog.LevelInfo, "listening", about...)
	for name, doubt := range a.Settings.Doubts {
		a.Log.Warn(name + " " + doubt)
	}
	if a.Settings.ClientSecret.Empty() {
		a.Log.Warn("HARVEST_CLIENT_SECRET is not set, so only tokens that need no refresh will work")
	}

	var background sync.WaitGroup
	if s.ops != nil {
		background.Go(func() { a.Store.Sweep(ctx, a.Settings.SweepInterval) })
	}
	if s.ops != nil && !a.Settings.WebhookURL.Empty() {
		background.Go(func() { a.Store.Announce(ctx, a.Settings.SweepInterval, a.deliver) })
	}

	// These outlast the last request, and the last save.
	lasting, stopLasting := context.WithCancel(context.WithoutCancel(ctx))
	var meter sync.WaitGroup
	meter.Go(func() { s.meter.Run(lasting) })
	go a.followFiles(lasting)

	var failure error
	select {
	case <-ctx.Done():
	case failure = <-broken:
	}
	stop()
	failure = errors.Join(failure, s.shutDown(&background))
	stopLasting()
	meter.Wait()
	return errors.Join(failure, a.redis.Close())
}

func (a *App) deliver(ctx context.Context, event tokenstore.Event) error {
	s := a.live.Current()
	return webhook.New(s.WebhookURL, s.WebhookSecret, a.harvest.UserAgent).Deliver(ctx, event)
}

func (s *Server) shutDown(background *sync.WaitGroup) error {
	a := s.app
	s.leaving.Store(true)
	a.Log.Info("shutting down")
	time.Sleep(a.Settings.DrainDelay)
	ctx, cancel := context.WithTimeout(context.Background(), a.Settings.ShutdownTimeout)
	defer cancel()
	// A refresh begun any later might be cut off, and that would lose the grant.
	defer time.AfterFunc(a.Settings.ShutdownTimeout/2, a.Store.Drain).Stop()
	// However slow a request is, some time is left to log it and to compare the grants with Redis.
	finishing, cancel := context.WithTimeout(ctx, a.Settings.ShutdownTimeout-a.Settings.ShutdownTimeout/10)
	defer cancel()
	for _, p := range s.ports {
		// The operations port stays, so that an unsaved grant can be seen to the end.
		if p == s.ops {
			continue
		}
		background.Go(func() {
			if !p.finish(finishing) {
				a.Log.Warn("requests were still in flight near the end of PROXY_SHUTDOWN_TIMEOUT, and are cut off", "port", p.name)
			}
		})
	}
	background.Wait()
	err := a.Store.Close(ctx)
	if s.ops != nil {
		// An admin call under way still gets its answer.
		s.ops.finish(ctx)
	}
	for _, p := range s.ports {
		p.awaitHandlers(ctx)
	}
	return err
}

// UntilSignal returns a context that SIGTERM or an interrupt ends. A second
// signal then has its usual effect, and ends the process at once.
func UntilSignal() context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop)
	return ctx
}

// SurviveBrokenPipes is for a process that refreshes. Go would otherwise end it
// at its next log line, once the reader of its output has gone. The signal is caught
// and not ignored, since a program that this one starts would inherit that.
func SurviveBrokenPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }
