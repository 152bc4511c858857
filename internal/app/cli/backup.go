package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/tokenstore"
)

func exportCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:        "export",
		SuggestFor: []string{"backup", "dump"},
		Short:      "Write an encrypted backup of every grant to standard output",
		Long: `Write a backup of every grant to standard output, encrypted with the first key in
PROXY_ENCRYPTION_KEYS. "grants import" reads it. It is safe beside running pods. A record
that cannot be read is named and left out, and the exit code is then 1.`,
		Example: "  harvest-proxy grants export > grants.backup",
		RunE:    withApp(p, exportBackup),
	}
}

func exportBackup(cmd *cobra.Command, a *app.App, _ []string) error {
	var skipped int
	exported, err := a.Store.Export(cmd.Context(), cmd.OutOrStdout(), reportSkipped(cmd, &skipped))
	if err != nil {
		return fmt.Errorf("no usable backup was written: %w", err)
	}
	a.Log.Info("grants exported", "via", via, "grants", exported)
	total := exported + skipped
	if total == 0 {
		a.Log.Warn("the backup is empty; if there should be grants, check REDIS_URL and REDIS_KEY_PREFIX")
	}
	if skipped > 0 {
		return fmt.Errorf("the backup lacks the grants that could not be read: %d of %d", skipped, total)
	}
	return nil
}

// importBackup is "grants import" for a file that "grants export" has written.
func importBackup(cmd *cobra.Command, grants *admin.Grants, in input, options tokenstore.ImportOptions) (importCounts, error) {
	counts := importCounts{DryRun: options.DryRun, fromBackup: true, overwrite: options.Overwrite}
	// Restore reads the backup twice, so that it stores nothing from one that is damaged.
	file, cleanUp, err := in.seekable()
	if err != nil {
		return counts, err
	}
	defer cleanUp()

	progress := newProgress(cmd, grants)
	defer progress.end()
	onBatch := func(read, stored int) {
		counts.Imported += stored
		counts.Kept += read - stored
		progress.show(counts)
	}
	err = grants.Restore(cmd.Context(), file, options, onBatch, reportSkipped(cmd, &counts.Unreadable))
	refused := problem.Is(err, problem.GrantUnreadable) && counts.Imported == 0
	if refused && counts.Unreadable > 0 {
		return counts, fmt.Errorf("nothing was imported, and the records in Redis that cannot be read were left alone (%d); "+
			"add the key that they need to PROXY_ENCRYPTION_KEYS, or else delete them and use --overwrite", counts.Unreadable)
	}
	// An unreadable record was read and not stored, so onBatch has counted it as kept.
	counts.Kept -= counts.Unreadable
	if err != nil && counts.Imported+counts.Kept > 0 {
		return counts, fmt.Errorf("stopped after importing %d; it is safe to run again: %w", counts.Imported, err)
	}
	return counts, err
}
