package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/tokenstore"
)

func listCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "list",
		SuggestFor: []string{"ls"},
		Short:      "List the grants",
		Long:       "List the grants, a page at a time. A long list is sorted only within its pages.",
		Example:    "  harvest-proxy grants list --state needs_reauthorization",
	}
	state := stateFlag(cmd, "list only the grants in this `STATE`")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, _ []string) error {
		var printer listPrinter = &tablePrinter{w: cmd.OutOrStdout()}
		if *asJSON {
			printer = &jsonPrinter{w: cmd.OutOrStdout()}
		}
		return a.Grants(via).EachPage(cmd.Context(), *state, printer.printPage)
	})
	return cmd
}

// A listPrinter prints a list of grants page by page, so that a long list is never in memory at once.
type listPrinter interface {
	printPage(page []tokenstore.Status, last bool) error
}

// A tablePrinter prints a table. Its columns keep their widths from page to page, and only ever widen.
type tablePrinter struct {
	w io.Writer
	// widths is nil until the header has been printed.
	widths []int
}

func (p *tablePrinter) printPage(page []tokenstore.Status, _ bool) error {
	var rows [][]string
	if p.widths == nil {
		p.widths = make([]int, len(statusColumns))
		rows = append(rows, statusColumns)
	}
	for _, status := range page {
		rows = append(rows, statusCells(status))
	}
	for _, row := range rows {
		for i, cell := range row {
			p.widths[i] = max(p.widths[i], utf8.RuneCountInString(cell))
		}
	}

	var out bytes.Buffer
	for _, row := range rows {
		lastColumn := len(row) - 1
		for i, cell := range row[:lastColumn] {
			fmt.Fprintf(&out, "%-*s  ", p.widths[i], cell)
		}
		fmt.Fprintln(&out, row[lastColumn])
	}
	_, err := out.WriteTo(p.w)
	return err
}

// A jsonPrinter prints one array, with a grant on each line. If the listing fails part of the way,
// the array is left unclosed, so that no script takes it for the whole list.
type jsonPrinter struct {
	w io.Writer
	// opened is true once the array's opening bracket has been printed.
	opened bool
}

func (p *jsonPrinter) printPage(page []tokenstore.Status, last bool) error {
	var out bytes.Buffer
	for _, status := range page {
		line, err := json.Marshal(status)
		if err != nil {
			return err
		}
		if p.opened {
			out.WriteString(",\n")
		} else {
			out.WriteString("[\n")
			p.opened = true
		}
		out.Write(line)
	}
	switch {
	case last && p.opened:
		out.WriteString("\n]\n")
	case last:
		out.WriteString("[]\n")
	}
	_, err := out.WriteTo(p.w)
	return err
}
