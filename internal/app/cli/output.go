package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"harvest-proxy/tokenstore"
)

// jsonFlag adds --json to cmd.
func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for scripts")
}

func printJSON[T any](w io.Writer, value T) error { return json.NewEncoder(w).Encode(value) }

// printResult prints value as JSON if asJSON is set, and otherwise prints line.
func printResult[T any](w io.Writer, asJSON bool, value T, line string) error {
	if asJSON {
		return printJSON(w, value)
	}
	_, err := fmt.Fprintln(w, line)
	return err
}

// reportSkipped returns a callback for each grant that a command has to skip. It prints why, and adds one to count.
func reportSkipped(cmd *cobra.Command, count *int) func(user string, why error) {
	return func(user string, why error) {
		*count++
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %v\n", user, why)
	}
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

// statusColumns are the headings of statusCells. Scripts may depend on their order, so new ones go at the end.
var statusColumns = []string{"USER", "STATE", "EXPIRES", "ACCOUNT", "LAST REFRESH", "LAST ERROR", "NAME", "EMAIL", "COMPANY"}

func statusCells(s tokenstore.Status) []string {
	return []string{
		s.User,
		string(s.State),
		timeCell(s.ExpiresAt),
		textCell(s.AccountID),
		timeCell(s.LastRefresh),
		textCell(s.LastError),
		textCell(s.Name),
		textCell(s.Email),
		textCell(s.Company),
	}
}

func textCell(s *string) string {
	if s == nil {
		return "-"
	}
	return *s
}

func timeCell(t *time.Time) string {
	if t == nil {
		return "-"
	}
	return t.Format(time.RFC3339)
}

// printStatus prints one grant, with a line for each column. It leaves out the Harvest login if that is not known.
func printStatus(w io.Writer, s tokenstore.Status, asJSON bool) error {
	if asJSON {
		return printJSON(w, s)
	}
	cells := statusCells(s)
	if s.Name == nil && s.Email == nil {
		cells = cells[:slices.Index(statusColumns, "NAME")]
	}
	table := newTable(w)
	for i, cell := range cells {
		fmt.Fprintf(table, "%s\t%s\n", statusColumns[i], cell)
	}
	return table.Flush()
}
