package cli

import (
	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
)

func serveCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy (the default)",
		Long: `Run the proxy until SIGTERM or an interrupt, serve for PROXY_DRAIN_DELAY more,
then finish the requests and refreshes under way. A second signal ends it at once.
No refresh starts in the last 45s of PROXY_DRAIN_DELAY plus PROXY_SHUTDOWN_TIMEOUT.
Exits with 1 if a refreshed grant could not be saved.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			app.SurviveBrokenPipes()
			a, err := p.NewApp(p.Environ)
			if err != nil {
				return withExitCode(err)
			}
			a.ShutdownBeginsAfter(cmd.Context())
			server, err := a.Listen()
			if err == nil {
				err = server.Serve(cmd.Context())
			}
			if err != nil {
				// A server's output is read as a log, so the error goes there.
				a.Log.Error("stopped", "error", err)
				return &exitError{code: exitFailed}
			}
			return nil
		},
	}
}
