package app

import (
	"context"
	"errors"
	"log/slog"
	"sync"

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
	closeSocket := s.servePrestop(func() { a.prepareToStop(stopUpkeep) })
	defer closeSocket()

	listenerFailed := s.start()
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
	s.logListening(ctx, slog.String("dialect", a.Settings.APIVersion.Name))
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
	a.StopRefreshingInTime()
	return s.shutDownPorts(func(ctx context.Context) error {
		upkeep.Wait()
		return a.Store.Close(ctx)
	})
}
