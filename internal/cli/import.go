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
	"harvest-proxy/tokenstore"
)

const importBatch = 250

type importCounts struct {
	Imported int  `json:"imported"`
	Kept     int  `json:"kept"`
	Repeated int  `json:"repeated"`
	DryRun   bool `json:"dry_run"`
}

func (c importCounts) String() string {
	text := fmt.Sprintf("%d imported, %d kept as they were, %d repeated rows", c.Imported, c.Kept, c.Repeated)
	if c.DryRun {
		text = "dry run, nothing stored: " + text
	}
	if c.Kept > 0 {
		text += "\nA stored grant may be newer than the file's, whose refresh token is then spent. --overwrite replaces it, unless it is known to be newer."
	}
	return text
}

func importCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Store many grants from a CSV, TSV, JSON or JSON Lines file",
		Long: fmt.Sprintf(`Store many grants from a CSV, TSV, JSON or JSON Lines file of up to %d MiB, or from
standard input if FILE is "-". Each row has user and at least one of access_token and
refresh_token, and may have expires_at and account_id. If anything in the file is
damaged or ambiguous, every problem is reported and nothing is stored.`, importer.MaxSize>>20),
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
		data, err := in.readAll(importer.MaxSize)
		if err != nil {
			return err
		}
		grants := a.Grants(via)
		file := importer.Read(data, grants.Check)
		if err := reportFile(cmd.ErrOrStderr(), file); err != nil {
			return err
		}
		counts, err := importRows(cmd, grants, file, options)
		if err != nil {
			return fmt.Errorf("stopped after importing %d; it is safe to run again without --overwrite: %w", counts.Imported, err)
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), counts)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), counts)
		return err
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

func importRows(cmd *cobra.Command, grants *admin.Grants, file *importer.File, options tokenstore.ImportOptions) (importCounts, error) {
	counts := importCounts{Repeated: file.Repeated, DryRun: options.DryRun}
	progress := io.Discard
	if terminal(cmd.ErrOrStderr()) && len(file.Rows) > importBatch {
		// A log line for each grant would only scroll past.
		progress, grants.Log = cmd.ErrOrStderr(), slog.New(slog.DiscardHandler)
		defer fmt.Fprintln(progress)
	}
	for rows := range slices.Chunk(file.Rows, importBatch) {
		batch := make(map[string]tokenstore.Grant, len(rows))
		for _, row := range rows {
			batch[row.User] = row.Grant
		}
		stored, err := grants.Import(cmd.Context(), batch, options)
		if counts.Imported += stored; err != nil {
			return counts, err
		}
		counts.Kept += len(rows) - stored
		fmt.Fprintf(progress, "\r%d of %d", counts.Imported+counts.Kept, len(file.Rows))
	}
	return counts, nil
}

func terminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
