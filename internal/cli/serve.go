package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
)

func serveCommand(env environment) *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy (the default)",
		Long: `Run the proxy until SIGTERM or an interrupt, serve for PROXY_DRAIN_DELAY more,
then finish the requests and refreshes under way. A second signal ends it at once.
Exits with 1 if a refreshed grant could not be saved.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			a, err := env.newApp(cmd)
			if err != nil {
				return exit(err)
			}
			server, err := a.Listen()
			if err == nil {
				err = server.Serve(cmd.Context())
			}
			if err != nil {
				a.Log.Error("stopped", "error", err)
				return &exitError{code: exitFailed}
			}
			return nil
		},
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintln(cmd.OutOrStdout(), "harvest-proxy", app.Version())
		},
	}
}
