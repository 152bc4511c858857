package app

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"harvest-proxy/internal/admin/webhook"
	"harvest-proxy/tokenstore"
)

// Serve takes requests until ctx ends or a listener fails. It then shuts down gracefully, and closes the App.
// It returns an error if a listener has failed, or if a refreshed grant is left unsaved.
func (s *Server) Serve(ctx context.Context) error {
	a := s.app
	SurviveBrokenPipes()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go holdBallast(ctx)

	// The socket opens before any port responds, so that prestop works as soon as healthcheck does.
	upkeepCtx, stopUpkeep := context.WithCancel(ctx)
	defer stopUpkeep()
	closeSocket := s.servePrestop(stopUpkeep)
	defer closeSocket()

	listenerFailed := make(chan error, 1)
	for _, p := range s.ports {
		p.start(listenerFailed)
	}
	s.logStart(ctx)

	// These jobs stop as soon as the shutdown begins, or at prestop.
	var upkeep sync.WaitGroup
	if !s.private() {
		upkeep.Go(func() {
			s.awaitNetwork(upkeepCtx)
			a.Store.Sweep(upkeepCtx, a.Settings.SweepInterval)
		})
		if !a.Settings.WebhookURL.Empty() {
			upkeep.Go(func() {
				s.awaitNetwork(upkeepCtx)
				a.Store.Announce(upkeepCtx, a.Settings.SweepInterval, a.deliverWebhook)
			})
		}
	}

	// These jobs run until the shutdown is over, since the last request and the last save need them.
	untilShutDown, stopLastJobs := context.WithCancel(context.WithoutCancel(ctx))
	var lastJobs sync.WaitGroup
	go func() {
		a.AwaitPodNetwork(untilShutDown)
		close(s.networkAwaited)
		a.discoverRedisNodes(untilShutDown)
	}()
	lastJobs.Go(func() { s.meter.Run(untilShutDown) })
	lastJobs.Go(func() { a.reloadFiles(untilShutDown) })

	var listenerErr error
	select {
	case <-ctx.Done():
	case listenerErr = <-listenerFailed:
	}
	stop()
	shutdownErr := s.shutDown(&upkeep)
	stopLastJobs()
	lastJobs.Wait()
	closeErr := a.redis.Close()
	return errors.Join(listenerErr, shutdownErr, closeErr)
}

// logStart logs the ports' addresses, and what looks wrong in the settings.
func (s *Server) logStart(ctx context.Context) {
	a := s.app
	attrs := []slog.Attr{slog.String("version", Version()), slog.String("dialect", a.Settings.APIVersion.Name)}
	for _, p := range s.ports {
		attrs = append(attrs, slog.String(p.name, p.addr().String()))
	}
	a.Log.LogAttrs(ctx, slog.LevelInfo, "listening", attrs...)

	for name, warning := range a.Settings.Warnings {
		a.Log.Warn(name + " " + warning)
	}
	if a.Settings.ClientSecret.Empty() {
		a.Log.Warn("HARVEST_CLIENT_SECRET is not set, so only tokens that need no refresh will work")
	}
}

// deliverWebhook posts an event, with the URL and the secret as their files have them now.
func (a *App) deliverWebhook(ctx context.Context, event tokenstore.Event) error {
	current := a.live.Current()
	hook := webhook.New(current.WebhookURL, current.WebhookSecret, a.harvest.UserAgent)
	return hook.Deliver(ctx, event)
}

// shutDown fails the readiness probe, and keeps serving for PROXY_DRAIN_DELAY. Then, within PROXY_SHUTDOWN_TIMEOUT,
// it waits for the requests in flight and for the upkeep jobs, which have been told to stop, and closes the store.
func (s *Server) shutDown(upkeep *sync.WaitGroup) error {
	a := s.app
	s.shuttingDown.Store(true)
	a.StopRefreshingInTime()
	a.Log.Info("shutting down")
	time.Sleep(a.Settings.DrainDelay)

	timeout := a.Settings.ShutdownTimeout
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// No call to Harvest starts in the last fifth. It might be cut off, and its client would not know whether it
	// took effect. The requests that still wait then are told to try again.
	stopSending := time.AfterFunc(timeout-timeout/5, func() {
		for _, p := range s.ports {
			p.stopSending()
		}
	})
	defer stopSending.Stop()

	// However slow a request is, a tenth of the timeout is left to log it and to compare the cached grants with Redis.
	s.finishRequests(ctx, timeout-timeout/10)
	upkeep.Wait()
	err := a.Store.Close(ctx)

	// The operations port closes last, so that the metrics show an unsaved grant to the end.
	// An admin call that is in flight still gets its response.
	if !s.private() {
		s.ops.shutDown(ctx)
	}
	for _, p := range s.ports {
		p.awaitHandlers(ctx)
	}
	return err
}

// finishRequests shuts down every port but the operations port. It cuts off the requests that outlast timeout.
func (s *Server) finishRequests(ctx context.Context, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var ports sync.WaitGroup
	for _, p := range s.ports {
		if p == s.ops {
			continue
		}
		ports.Go(func() {
			finished := p.shutDown(ctx)
			if !finished {
				s.app.Log.Warn("requests were still in flight near the end of PROXY_SHUTDOWN_TIMEOUT, and are cut off",
					"port", p.name)
			}
		})
	}
	ports.Wait()
}
