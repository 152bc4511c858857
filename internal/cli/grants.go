package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"harvest-proxy/internal/app"
	"harvest-proxy/tokenstore"
)

func grantsCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "grants",
		Short: "Manage users' grants in Redis",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(putCommand(env), rekeyCommand(env))
	return cmd
}

func putCommand(env environment) *cobra.Command {
	return &cobra.Command{
		Use:   "put USER",
		Short: "Store a user's grant, read as JSON from standard input",
		Long: `Store a user's grant, in place of any that they have. Standard input holds Harvest's
token response as it came, or a record with access_token, refresh_token or both,
and optionally expires_at and account_id.`,
		Example: `  echo '{"access_token":"…","account_id":123456}' | harvest-proxy grants put alice`,
		Args:    cobra.ExactArgs(1),
		RunE: env.withApp(func(cmd *cobra.Command, a *app.App, args []string) error {
			data, err := readInput(cmd.Context(), cmd.InOrStdin())
			if err != nil {
				return err
			}
			grant, err := tokenstore.ParseGrant(data)
			if err != nil {
				return badInput(fmt.Errorf("standard input is not a grant, and nothing was stored: %w", err))
			}
			if err := a.Store.Put(cmd.Context(), args[0], grant); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "stored the grant of", args[0])
			return nil
		}),
	}
}

// readInput reads a grant's worth of text, which Windows may have made UTF-16.
// An interrupt ends the wait for it.
func readInput(ctx context.Context, r io.Reader) (data []byte, err error) {
	const limit = 64 << 10
	type result struct {
		data []byte
		err  error
	}
	done := make(chan result, 1)
	go func() {
		data, err := io.ReadAll(io.LimitReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), limit+1))
		done <- result{data, err}
	}()
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case read := <-done:
		if len(read.data) > limit {
			return nil, badInput(fmt.Errorf("standard input is over %d KiB, too long for one grant", limit>>10))
		}
		return read.data, read.err
	}
}
