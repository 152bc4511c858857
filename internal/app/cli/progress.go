package cli

import (
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
)

// A progress shows a person at a terminal how far a long import has come.
// Once it shows, it turns off the log line for each grant, which would only scroll past.
type progress struct {
	w      io.Writer
	grants *admin.Grants
	shown  bool
}

func newProgress(cmd *cobra.Command, grants *admin.Grants) *progress {
	return &progress{w: cmd.ErrOrStderr(), grants: grants}
}

// show rewrites the progress line. An import of less than one batch gets none.
func (p *progress) show(counts importCounts) {
	done := counts.Imported + counts.Kept
	if done < importBatchSize || !isTerminal(p.w) {
		return
	}
	p.grants.Log = slog.New(slog.DiscardHandler)
	p.shown = true
	fmt.Fprintf(p.w, "\r%d grants so far", done)
}

// end finishes the progress line, if there is one.
func (p *progress) end() {
	if p.shown {
		fmt.Fprintln(p.w)
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
