package cli

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/importer"
	"harvest-proxy/internal/store/backup"
	"harvest-proxy/tokenstore"
)

const importBatch = 250

type importCounts struct {
	Imported int  `json:"imported"`
	Kept     int  `json:"kept"`
	Repeated int  `json:"repeated"`
	DryRun   bool `json:"dry_run"`
	// Unreadable counts a backup's users whose records in Redis could not be read.
	Unreadable int `json:"unreadable,omitempty"`

	fromBackup, overwrite bool
}

func (c importCounts) String() string {
	text := fmt.Sprintf("%d imported, %d kept as they were, %d repeated rows", c.Imported, c.Kept, c.Repeated)
	if c.DryRun {
		text = "dry run, nothing stored: " + text
	}
	switch {
	case c.Kept == 0 || c.overwrite:
	case c.fromBackup:
		text += "\nRedis has the same or a later state of each grant that was kept. A later deletion counts too, and --overwrite undoes that."
	default:
		text += "\nA stored grant may be newer than the file's, whose refresh token is then spent. --overwrite replaces it, unless it is known to be newer."
	}
	return text
}

func importCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "import FILE",
		Short:      "Store many grants from a backup, or from a CSV, TSV, JSON or JSON Lines file",
		SuggestFor: []string{"restore"},
		Long: fmt.Sprintf(`Store many grants from a CSV, TSV, JSON or JSON Lines file of up to %d MiB, or from
standard input if FILE is "-". Each row has user and at least one of access_token and
refresh_token, and may have expires_at and account_id. If anything in the file is
damaged or ambiguous, every problem is reported and nothing is stored.

FILE may also be a backup from "grants export", of any size. The later state of each
grant then wins, and --overwrite only brings back grants that were deleted.`, importer.MaxSize>>20),
		Example: "  harvest-proxy grants import --dry-run tokens.csv",
	}
	var options tokenstore.ImportOptions
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "check the file and count, but store nothing")
	cmd.Flags().BoolVar(&options.Overwrite, "overwrite", false, "replace grants that exist; by default they are kept")
	asJSON := jsonFlag(cmd)
	cmd.RunE = env.withApp(func(cmd *cobra.Command, a *app.App, args []string) error {
		in, err := openInput(cmd.Context(), args[0], cmd.InOrStdin())
		if err != nil {
			return err
		}
		importFile := importTable
		// A failure shows again at the first read.
		if start, _ := in.Peek(backup.StartSize); backup.Is(start) {
			importFile = importBackup
		}
		counts, err := importFile(cmd, a.Grants(via), in, options)
		if err != nil {
			return err
		}
		if err := printResult(cmd.OutOrStdout(), *asJSON, counts, counts.String()); err != nil || counts.Unreadable == 0 {
			return err
		}
		return fmt.Errorf("records in Redis that cannot be read were left alone (%d); add the key that they need to PROXY_ENCRYPTION_KEYS, or else delete them and use --overwrite", counts.Unreadable)
	})
	return cmd
}

// reportFile prints what is wrong with a file, and fails if anything is.
func reportFile(w io.Writer, file *importer.File) error {
	out := bufio.NewWriter(w)
	if len(file.Ignored) > 0 {
		fmt.Fprintln(out, "ignored columns:", strings.Join(file.Ignored, ", "))
	}
	for _, p := range file.Problems {
		fmt.Fprintf(out, "line %d: %s\n", p.Line, p.Cause)
	}
	if err := out.Flush(); err != nil || len(file.Problems) == 0 {
		return err
	}
	return badInput(fmt.Errorf("nothing was imported; problems in the file: %d", len(file.Problems)))
}

// importTable is for a file that another program has written.
func importTable(cmd *cobra.Command, grants *admin.Grants, in input, options tokenstore.ImportOptions) (importCounts, error) {
	data, err := in.readAll(importer.MaxSize)
	if err != nil {
		return importCounts{}, err
	}
	file := importer.Read(data, grants.Check)
	counts := importCounts{Repeated: file.Repeated, DryRun: options.DryRun, overwrite: options.Overwrite}
	if err := reportFile(cmd.ErrOrStderr(), file); err != nil {
		return counts, err
	}
	progress := newProgress(cmd, grants)
	defer progress.end()
	for rows := range slices.Chunk(file.Rows, importBatch) {
		batch := make(map[string]tokenstore.Grant, len(rows))
		for _, row := range rows {
			batch[row.User] = row.Grant
		}
		stored, err := grants.Import(cmd.Context(), batch, options)
		if counts.Imported += stored; err != nil {
			return counts, fmt.Errorf("stopped after importing %d; it is safe to run again without --overwrite: %w", counts.Imported, err)
		}
		counts.Kept += len(rows) - stored
		progress.show(counts)
	}
	return counts, nil
}

// A progress shows a person at a terminal how far a long import has come.
type progress struct {
	w      io.Writer
	grants *admin.Grants
	shown  bool
}

func newProgress(cmd *cobra.Command, grants *admin.Grants) *progress {
	return &progress{w: cmd.ErrOrStderr(), grants: grants}
}

func (p *progress) show(counts importCounts) {
	if done := counts.Imported + counts.Kept; done >= importBatch && terminal(p.w) {
		// A log line for each further grant would only scroll past.
		p.grants.Log, p.shown = slog.New(slog.DiscardHandler), true
		fmt.Fprintf(p.w, "\r%d grants so far", done)
	}
}

func (p *progress) end() {
	if p.shown {
		fmt.Fprintln(p.w)
	}
}

func terminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
