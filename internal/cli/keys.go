package cli

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen",
		Short: "Print a new key, for PROXY_ENCRYPTION_KEYS or any other secret",
		RunE: func(cmd *cobra.Command, _ []string) error {
			key := make([]byte, 32)
			rand.Read(key)
			_, err := fmt.Fprintln(cmd.OutOrStdout(), base64.StdEncoding.EncodeToString(key))
			return exit(err)
		},
	}
}

func rekeyCommand(env environment) *cobra.Command {
	return &cobra.Command{
		Use:   "rekey",
		Short: "Seal every grant with the first of PROXY_ENCRYPTION_KEYS",
		Long: `Seal every grant with the first of PROXY_ENCRYPTION_KEYS. It is safe beside running
pods that have that key, and can be run again after an interruption. A record that
no key opens is named and left alone, and the exit code is then 1.`,
		RunE: env.withApp(func(cmd *cobra.Command, a *app.App, _ []string) error {
			if a.Settings.EncryptionKeys.Empty() {
				return badInput(errors.New("PROXY_ENCRYPTION_KEYS is not set; make a key with `harvest-proxy keygen`"))
			}
			var skipped int
			rewritten, err := a.Store.Rekey(cmd.Context(), naming(cmd, &skipped))
			if rewritten > 0 {
				a.Log.Info("grants changed", "via", via, "action", "rekey", "grants", rewritten)
			}
			if err != nil {
				// The counts are left out, since zeros would read as the all-clear.
				return fmt.Errorf("not every record was seen, so keep the old keys and run this again: %w", err)
			}
			if fmt.Fprintf(cmd.OutOrStdout(), "%d rewritten, %d unreadable\n", rewritten, skipped); skipped > 0 {
				return errors.New("some records could not be read; keep the old keys until that is explained")
			}
			return nil
		}),
	}
}
