package cli

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"

	"github.com/spf13/cobra"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen",
		Short: "Print a new key, for PROXY_ENCRYPTION_KEYS or any other secret",
		RunE: func(cmd *cobra.Command, _ []string) error {
			key := make([]byte, 32)
			rand.Read(key)
			_, err := fmt.Fprintln(cmd.OutOrStdout(), base64.StdEncoding.EncodeToString(key))
			return withExitCode(err)
		},
	}
}
