package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
)

func rekeyCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:   "rekey",
		Short: "Encrypt every grant with the first of PROXY_ENCRYPTION_KEYS",
		Long: `Encrypt every grant with the first of PROXY_ENCRYPTION_KEYS. It is safe beside running
pods that have that key, and can be run again after an interruption. A record that
no key decrypts is named and left alone, and the exit code is then 1.`,
		RunE: withApp(p, rekey),
	}
}

func rekey(cmd *cobra.Command, a *app.App, _ []string) error {
	if a.Settings.EncryptionKeys.Empty() {
		return badInput(errors.New("PROXY_ENCRYPTION_KEYS is not set; make a key with `harvest-proxy keygen`"))
	}
	var skipped int
	rewritten, err := a.Store.Rekey(cmd.Context(), reportSkipped(cmd, &skipped))
	if rewritten > 0 {
		a.Log.Info("grants changed", "via", via, "action", "rekey", "grants", rewritten)
	}
	if err != nil {
		// The counts are not printed, since zeros would suggest that the old keys can go.
		return fmt.Errorf("not every record was seen, so keep the old keys and run this again: %w", err)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%d rewritten, %d unreadable\n", rewritten, skipped)
	if skipped > 0 {
		return errors.New("some records could not be read; keep the old keys until that is explained")
	}
	return nil
}
