package cli

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/importer"
	"harvest-proxy/tokenstore"
)

func exportCommand(env environment) *cobra.Command {
	return &cobra.Command{
		Use:        "export",
		SuggestFor: []string{"backup", "dump"},
		Short:      "Write a sealed backup of every grant to standard output",
		Long: `Write a backup of every grant to standard output, sealed with the first key in
PROXY_ENCRYPTION_KEYS. "grants import" reads it. It is safe beside running pods. A record
that cannot be read is named and left out, and the exit code is then 1.`,
		Example: "  harvest-proxy grants export > grants.backup",
		RunE: env.withApp(func(cmd *cobra.Command, a *app.App, _ []string) error {
			var skipped int
			exported, err := a.Store.Export(cmd.Context(), cmd.OutOrStdout(), naming(cmd, &skipped))
			if err != nil {
				return fmt.Errorf("no usable backup was written: %w", err)
			}
			a.Log.Info("grants exported", "via", via, "grants", exported)
			if exported+skipped == 0 {
				a.Log.Warn("the backup is empty; if there should be grants, check REDIS_URL and REDIS_KEY_PREFIX")
			}
			if skipped > 0 {
				return fmt.Errorf("the backup lacks the grants that could not be read: %d of %d", skipped, exported+skipped)
			}
			return nil
		}),
	}
}

func importBackup(cmd *cobra.Command, grants *admin.Grants, in input, options tokenstore.ImportOptions) (importCounts, error) {
	counts := importCounts{DryRun: options.DryRun, fromBackup: true, overwrite: options.Overwrite}
	file, discard, err := in.rereadable()
	if err != nil {
		return counts, err
	}
	defer discard()
	progress := newProgress(cmd, grants)
	defer progress.end()
	err = grants.Restore(cmd.Context(), file, options, func(read, stored int) {
		counts.Imported, counts.Kept = counts.Imported+stored, counts.Kept+read-stored
		progress.show(counts)
	}, naming(cmd, &counts.Unreadable))
	counts.Kept -= counts.Unreadable
	if err != nil && counts.Imported+counts.Kept > 0 {
		err = fmt.Errorf("stopped after importing %d; it is safe to run again: %w", counts.Imported, err)
	}
	return counts, err
}

// rereadable returns the whole input in a form that can be read twice. A pipe is copied to a temporary
// file, or to memory if no file can be made, as in the image. It is only for input that is sealed.
func (in input) rereadable() (_ io.ReadSeeker, discard func(), _ error) {
	if in.size > 0 {
		return io.NewSectionReader(in.file, 0, in.size), func() {}, nil
	}
	file, err := os.CreateTemp("", "harvest-proxy-backup")
	if err != nil {
		data, err := in.readAll(importer.MaxSize)
		return bytes.NewReader(data), func() {}, err
	}
	// Where an open file can be removed, not even a kill leaves it behind. Elsewhere, what is left is sealed.
	_ = os.Remove(file.Name())
	discard = func() { _ = errors.Join(file.Close(), os.Remove(file.Name())) }
	if _, err = io.Copy(file, in); err != nil {
		discard()
	}
	return file, discard, err
}
