package cli

import (
	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
)

func connectCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "connect USER",
		Short: "Print a link by which a user authorizes the proxy",
		Long: `Print a link by which a user authorizes the proxy. It lasts a day, and is used up by
a successful connection. Whoever has it can connect a Harvest login as USER, so send
it privately. It needs PROXY_PUBLIC_URL, and a running proxy that has the same.`,
		Example: "  harvest-proxy connect alice --return-to https://app.example.com/settings",
	}
	var options admin.LinkOptions
	cmd.Flags().StringVar(&options.Flow, "flow", "code", "code, or implicit for a grant that cannot be refreshed")
	cmd.Flags().StringVar(&options.ReturnTo, "return-to", "", "a `URL` to send the person to, in place of the last page")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		link, err := a.Grants(via).Connect(cmd.Context(), args[0], options)
		if err != nil {
			return err
		}
		return printResult(cmd.OutOrStdout(), *asJSON, link, link.URL)
	})
	return cmd
}
