package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/app/prestop"
	"harvest-proxy/internal/settings"
)

func prestopCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:   "prestop",
		Short: "Tell the proxy on this machine that its pod is terminating",
		Long: `Tell the proxy at PROXY_OPS_LISTEN that it may be killed soon, from a preStop hook.
Until it is restarted, it starts no refresh, and stops its sweep and its webhook.
Refreshes that it has sent are finished, and calls with a valid token go on.
Exits with 0 once the proxy has done so, and with 1 if not. It works only on Linux.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			address, err := settings.LoadOpsListen(p.Environ)
			if err != nil {
				return withExitCode(err)
			}
			err = prestop.Call(cmd.Context(), address)
			if err != nil {
				return withExitCode(err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ok")
			return nil
		},
	}
}
