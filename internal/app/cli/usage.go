package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/traffic/usage"
)

func usageCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage",
		Short: "Show which callers have used each account's rate limit in the last hour",
		Long: `Show which callers have used each account's rate limit in the last hour, over all pods.

SHARE is a caller's calls out of those that PROXY_RATE_LIMIT allows in an hour.
WAITED is the time that its requests spent waiting for slots, added up.`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, _ []string) error {
		rows, err := a.Usage().Rows(cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), rows)
		}
		return printUsage(cmd.OutOrStdout(), rows)
	})
	return cmd
}

func printUsage(w io.Writer, rows []usage.Row) error {
	if len(rows) == 0 {
		_, err := fmt.Fprintln(w, "No calls were made in the last hour.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "ACCOUNT\tCALLER\tCALLS\tREPORTS\tSHARE\tWAITED\tREFUSALS")
	for _, row := range rows {
		waited := time.Duration(row.WaitedSeconds * float64(time.Second)).Round(100 * time.Millisecond)
		share := "-"
		if row.Share != nil {
			share = fmt.Sprintf("%.1f%%", *row.Share*100)
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%v\t%d\n",
			row.Account, row.Caller, row.Calls, row.Reports, share, waited, row.Refusals)
	}
	return table.Flush()
}
