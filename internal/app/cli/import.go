package cli

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/importer"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/store/backup"
	"harvest-proxy/tokenstore"
)

const importBatchSize = 250

// importCounts is the result of an import.
type importCounts struct {
	Imported int `json:"imported"`
	// Kept counts the users whose stored grants were left as they were.
	Kept int `json:"kept"`
	// Repeated counts the rows of a table that repeat an earlier row.
	Repeated int  `json:"repeated"`
	DryRun   bool `json:"dry_run"`
	// Unreadable counts a backup's users whose records in Redis could not be read.
	Unreadable int `json:"unreadable,omitempty"`

	// These choose the hint that String gives about kept grants.
	fromBackup bool
	overwrite  bool
}

func (c importCounts) String() string {
	summary := fmt.Sprintf("%d imported, %d kept as they were, %d repeated rows", c.Imported, c.Kept, c.Repeated)
	if c.DryRun {
		summary = "dry run, nothing stored: " + summary
	}
	if c.Kept == 0 || c.overwrite {
		return summary
	}
	if c.fromBackup {
		return summary + "\nRedis has the same or a later state of each grant that was kept. " +
			"A later deletion counts too, and --overwrite undoes that."
	}
	return summary + "\nA stored grant may be newer than the file's, whose refresh token is then spent. " +
		"--overwrite replaces it, unless it is known to be newer."
}

func importCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "import FILE",
		Short:      "Store many grants from a backup, or from a CSV, TSV, JSON or JSON Lines file",
		SuggestFor: []string{"restore"},
		Long: fmt.Sprintf(`Store many grants from a CSV, TSV, JSON or JSON Lines file of up to %d MiB, or from
standard input if FILE is "-". Each row has user and at least one of access_token and
refresh_token, and may have expires_at and account_id. If anything in the file is
damaged or ambiguous, every problem is reported and nothing is stored. Nor is
anything stored if PROXY_ENCRYPTION_KEYS lacks the key to the grants that are in Redis.

FILE may also be a backup from "grants export", of any size. The later state of each
grant then wins, and --overwrite only brings back grants that were deleted.`, importer.MaxSize>>20),
		Example: "  harvest-proxy grants import --dry-run tokens.csv",
	}
	var options tokenstore.ImportOptions
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "check the file and count, but store nothing")
	cmd.Flags().BoolVar(&options.Overwrite, "overwrite", false, "replace grants that exist; by default they are kept")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		in, err := openInput(cmd.Context(), args[0], cmd.InOrStdin())
		if err != nil {
			return err
		}
		importFile := importTable
		// If Peek fails, the first read fails too, and reports it.
		start, _ := in.Peek(backup.SniffLen)
		if backup.HasSignature(start) {
			importFile = importBackup
		}
		counts, err := importFile(cmd, a.Grants(via), in, options)
		if err != nil {
			return err
		}
		if err := printResult(cmd.OutOrStdout(), *asJSON, counts, counts.String()); err != nil {
			return err
		}
		if counts.Unreadable > 0 {
			return fmt.Errorf("records in Redis that cannot be read were left alone (%d); "+
				"to replace them, delete them and use --overwrite", counts.Unreadable)
		}
		return nil
	})
	return cmd
}

// reportProblems prints a table's ignored columns and its problems. It returns an error if there are problems.
func reportProblems(w io.Writer, file *importer.File) error {
	out := bufio.NewWriter(w)
	if len(file.Ignored) > 0 {
		fmt.Fprintln(out, "ignored columns:", strings.Join(file.Ignored, ", "))
	}
	for _, p := range file.Problems {
		fmt.Fprintf(out, "line %d: %s\n", p.Line, p.Cause)
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if len(file.Problems) > 0 {
		return badInput(fmt.Errorf("nothing was imported; problems in the file: %d", len(file.Problems)))
	}
	return nil
}

// importTable is "grants import" for a table of tokens that another program has written.
func importTable(cmd *cobra.Command, grants *admin.Grants, in input, options tokenstore.ImportOptions) (importCounts, error) {
	data, err := in.readAll(importer.MaxSize)
	if err != nil {
		return importCounts{}, err
	}
	file := importer.Read(data, grants.Check)
	counts := importCounts{Repeated: file.Repeated, DryRun: options.DryRun, overwrite: options.Overwrite}
	if err := reportProblems(cmd.ErrOrStderr(), file); err != nil {
		return counts, err
	}
	// A dry run comes first, so that a key that is missing for a late row stops the early rows too.
	for rows := range slices.Chunk(file.Rows, importBatchSize) {
		_, err := grants.Import(cmd.Context(), batchOf(rows), tokenstore.ImportOptions{DryRun: true})
		if err != nil {
			return counts, fmt.Errorf("nothing was imported: %w", err)
		}
	}

	progress := newProgress(cmd, grants)
	defer progress.end()
	for rows := range slices.Chunk(file.Rows, importBatchSize) {
		stored, err := grants.Import(cmd.Context(), batchOf(rows), options)
		counts.Imported += stored
		if err != nil {
			return counts, fmt.Errorf("stopped after importing %d; it is safe to run again without --overwrite: %w",
				counts.Imported, err)
		}
		counts.Kept += len(rows) - stored
		progress.show(counts)
	}
	return counts, nil
}

func batchOf(rows []importer.Row) map[string]tokenstore.Grant {
	batch := make(map[string]tokenstore.Grant, len(rows))
	for _, row := range rows {
		batch[row.User] = row.Grant
	}
	return batch
}
