package cli

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/base/text"
	"harvest-proxy/tokenstore"
)

func grantsCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "grants",
		Short: "Manage users' grants in Redis",
		Long:  "Manage users' grants in Redis. No command shows a token.\n\n" + exitCodesHelp,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(
		listCommand(p),
		showCommand(p),
		putCommand(p),
		importCommand(p),
		exportCommand(p),
		refreshCommand(p),
		deleteCommand(p),
		rekeyCommand(p),
	)
	return cmd
}

func showCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "show USER",
		SuggestFor: []string{"get", "status"},
		Short:      "Show a grant's state, expiry, account, last refresh, last error and Harvest login",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		status, err := a.Store.Status(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printStatus(cmd.OutOrStdout(), status, *asJSON)
	})
	return cmd
}

func putCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "put USER",
		SuggestFor: []string{"add", "set"},
		Short:      "Store a user's grant, read as JSON from standard input",
		Long: `Store a user's grant, in place of any that they have. Standard input holds Harvest's
token response as it came, or a record with access_token, refresh_token or both,
and optionally expires_at and account_id. Nothing is stored if PROXY_ENCRYPTION_KEYS
lacks the key to the grants that are in Redis.`,
		Example: `  harvest-proxy grants put alice < token-response.json`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		stdin := interruptible(cmd.Context(), cmd.InOrStdin())
		data, err := readAll(stdin, admin.MaxInput)
		if err != nil {
			return err
		}
		status, err := a.Grants(via).PutJSON(cmd.Context(), args[0], text.Decode(data))
		if err != nil {
			return err
		}
		return printStatus(cmd.OutOrStdout(), status, *asJSON)
	})
	return cmd
}

func deleteCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "delete USER",
		SuggestFor: []string{"rm", "remove", "revoke"},
		Short:      "Delete a grant",
		Long: `Delete a grant. Every pod stops using it within PROXY_CACHE_TTL. Harvest has no way
for an application to revoke its tokens; the person can, in their Harvest settings.`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		user := args[0]
		if err := a.Grants(via).Delete(cmd.Context(), user); err != nil {
			return err
		}
		return printResult(cmd.OutOrStdout(), *asJSON, map[string]string{"deleted": user}, "deleted the grant of "+user)
	})
	return cmd
}

// stateFlag adds --state to cmd. The state is empty if the flag is not given.
func stateFlag(cmd *cobra.Command, usage string) *tokenstore.State {
	var state tokenstore.State
	cmd.Flags().Func("state", usage+": "+admin.StateNames, func(value string) error {
		state = tokenstore.State(value)
		if !slices.Contains(admin.States, state) {
			return errors.New("the state must be " + admin.StateNames)
		}
		return nil
	})
	return &state
}
