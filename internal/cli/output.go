package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"harvest-proxy/tokenstore"
)

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for scripts")
}

func printJSON[T any](w io.Writer, value T) error { return json.NewEncoder(w).Encode(value) }

// printResult prints value for a script, or else line for a person.
func printResult[T any](w io.Writer, asJSON bool, value T, line string) error {
	if asJSON {
		return printJSON(w, value)
	}
	_, err := fmt.Fprintln(w, line)
	return err
}

// naming returns a function that tells of each user whose grant a command has had to skip, and counts them.
func naming(cmd *cobra.Command, count *int) func(user string, why error) {
	return func(user string, why error) {
		*count++
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %v\n", user, why)
	}
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

// Scripts may count on the places of the columns, so new ones go at the end.
var statusColumns = []string{"USER", "STATE", "EXPIRES", "ACCOUNT", "LAST REFRESH", "LAST ERROR", "NAME", "EMAIL", "COMPANY"}

func statusCells(s tokenstore.Status) []string {
	text := func(s *string) string {
		if s == nil {
			return "-"
		}
		return *s
	}
	moment := func(t *time.Time) string {
		if t == nil {
			return "-"
		}
		return t.Format(time.RFC3339)
	}
	return []string{
		s.User, string(s.State), moment(s.ExpiresAt), text(s.AccountID), moment(s.LastRefresh), text(s.LastError),
		text(s.Name), text(s.Email), text(s.Company),
	}
}

func printStatus(w io.Writer, s tokenstore.Status, asJSON bool) error {
	if asJSON {
		return printJSON(w, s)
	}
	table, cells := newTable(w), statusCells(s)
	if s.Name == nil && s.Email == nil {
		cells = cells[:slices.Index(statusColumns, "NAME")]
	}
	for i, cell := range cells {
		fmt.Fprintf(table, "%s\t%s\n", statusColumns[i], cell)
	}
	return table.Flush()
}

// A lister prints a list page by page, and keeps none of it.
type lister interface {
	print(page []tokenstore.Status, last bool) error
}

// A tableLister keeps its columns' widths from page to page, and only ever widens them.
type tableLister struct {
	w      io.Writer
	widths []int
}

func (l *tableLister) print(page []tokenstore.Status, _ bool) error {
	var rows [][]string
	if l.widths == nil {
		rows, l.widths = append(rows, statusColumns), make([]int, len(statusColumns))
	}
	for _, status := range page {
		rows = append(rows, statusCells(status))
	}
	for _, row := range rows {
		for i, cell := range row {
			l.widths[i] = max(l.widths[i], utf8.RuneCountInString(cell))
		}
	}
	var out bytes.Buffer
	for _, row := range rows {
		last := len(row) - 1
		for i, cell := range row[:last] {
			fmt.Fprintf(&out, "%-*s  ", l.widths[i], cell)
		}
		fmt.Fprintln(&out, row[last])
	}
	_, err := out.WriteTo(l.w)
	return err
}

// A jsonLister prints one array, with a grant on each line. A list that fails
// part of the way is left unclosed, so that no script takes it for whole.
type jsonLister struct {
	w     io.Writer
	count int
}

func (l *jsonLister) print(page []tokenstore.Status, last bool) error {
	var out bytes.Buffer
	for _, status := range page {
		line, err := json.Marshal(status)
		if err != nil {
			return err
		}
		if l.count++; l.count == 1 {
			fmt.Fprintf(&out, "[\n%s", line)
		} else {
			fmt.Fprintf(&out, ",\n%s", line)
		}
	}
	if last && l.count == 0 {
		out.WriteString("[]\n")
	} else if last {
		out.WriteString("\n]\n")
	}
	_, err := out.WriteTo(l.w)
	return err
}
