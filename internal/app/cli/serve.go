package cli

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
)

func serveCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy (the default)",
		Long: `Run the proxy until SIGTERM or an interrupt, serve for PROXY_DRAIN_DELAY more,
then finish the requests and refreshes under way. A second signal ends it at once.
No refresh starts in the last 45s of PROXY_DRAIN_DELAY plus PROXY_SHUTDOWN_TIMEOUT.
Exits with 1 if a refreshed grant could not be saved.
With PROXY_GATEWAY_URL, it only forwards each call to that gateway.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			app.SurviveBrokenPipes()
			s, err := settings.Load(p.Environ)
			if err != nil {
				return withExitCode(err)
			}
			if s.Forwards() {
				return serveForwarder(cmd.Context(), p, s)
			}
			return serveProxy(cmd.Context(), p, s)
		},
	}
}

func serveProxy(ctx context.Context, p app.Process, s *settings.Settings) error {
	a, err := p.NewAppWith(s)
	if err != nil {
		return withExitCode(err)
	}
	a.ShutdownBeginsAfter(ctx)
	server, err := a.Listen()
	if err == nil {
		err = server.Serve(ctx)
	}
	return stopped(a.Log, err)
}

func serveForwarder(ctx context.Context, p app.Process, s *settings.Settings) error {
	f, err := p.NewForwarder(s)
	if err != nil {
		return withExitCode(err)
	}
	f.ShutdownBeginsAfter(ctx)
	err = f.ListenAndServe(ctx)
	return stopped(f.Log, err)
}

// stopped reports the error that has ended a server, if any. A server's output is read as a log, so the error goes there.
func stopped(log *slog.Logger, err error) error {
	if err == nil {
		return nil
	}
	log.Error("stopped", "error", err)
	return &exitError{code: exitFailed}
}
