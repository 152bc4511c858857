package cli

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/text"
	"harvest-proxy/tokenstore"
)

// via is how the log knows a change made by a command.
const via = "cli"

func grantsCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "grants",
		Short: "Manage users' grants in Redis",
		Long:  "Manage users' grants in Redis. No command shows a token.\n\n" + exitCodes,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(listCommand(env), showCommand(env), putCommand(env), importCommand(env), exportCommand(env),
		refreshCommand(env), deleteCommand(env), rekeyCommand(env))
	return cmd
}

// aboutOneGrant completes a command that acts on one user's grant and prints its status.
func aboutOneGrant(env environment, cmd *cobra.Command, act func(*cobra.Command, *admin.Grants, string) (tokenstore.Status, error)) *cobra.Command {
	asJSON := jsonFlag(cmd)
	cmd.RunE = env.withApp(func(cmd *cobra.Command, a *app.App, args []string) error {
		status, err := act(cmd, a.Grants(via), args[0])
		if err != nil {
			return err
		}
		return printStatus(cmd.OutOrStdout(), status, *asJSON)
	})
	return cmd
}

func showCommand(env environment) *cobra.Command {
	return aboutOneGrant(env, &cobra.Command{
		Use:        "show USER",
		SuggestFor: []string{"get", "status"},
		Short:      "Show a grant's state, expiry, account, last refresh, last error and Harvest login",
	}, func(cmd *cobra.Command, g *admin.Grants, user string) (tokenstore.Status, error) {
		return g.Store.Status(cmd.Context(), user)
	})
}

func putCommand(env environment) *cobra.Command {
	return aboutOneGrant(env, &cobra.Command{
		Use:        "put USER",
		SuggestFor: []string{"add", "set"},
		Short:      "Store a user's grant, read as JSON from standard input",
		Long: `Store a user's grant, in place of any that they have. Standard input holds Harvest's
token response as it came, or a record with access_token, refresh_token or both,
and optionally expires_at and account_id.`,
		Example: `  harvest-proxy grants put alice < token-response.json`,
	}, func(cmd *cobra.Command, g *admin.Grants, user string) (tokenstore.Status, error) {
		data, err := readAll(interruptible(cmd.Context(), cmd.InOrStdin()), admin.MaxInput)
		if err != nil {
			return tokenstore.Status{}, err
		}
		return g.PutJSON(cmd.Context(), user, text.Decode(data))
	})
}

func deleteCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "delete USER",
		SuggestFor: []string{"rm", "remove", "revoke"},
		Short:      "Delete a grant",
		Long: `Delete a grant. Every pod stops using it within PROXY_CACHE_TTL. Harvest has no way
for an application to revoke its tokens; the person can, in their Harvest settings.`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = env.withApp(func(cmd *cobra.Command, a *app.App, args []string) error {
		if err := a.Grants(via).Delete(cmd.Context(), args[0]); err != nil {
			return err
		}
		return printResult(cmd.OutOrStdout(), *asJSON, map[string]string{"deleted": args[0]}, "deleted the grant of "+args[0])
	})
	return cmd
}

func listCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "list",
		SuggestFor: []string{"ls"},
		Short:      "List the grants",
		Long:       "List the grants, a page at a time. A long list is sorted only within its pages.",
		Example:    "  harvest-proxy grants list --state needs_reauthorization",
	}
	state, asJSON := stateFlag(cmd, "list only the grants in this `STATE`"), jsonFlag(cmd)
	cmd.RunE = env.withApp(func(cmd *cobra.Command, a *app.App, _ []string) error {
		var out lister = &tableLister{w: cmd.OutOrStdout()}
		if *asJSON {
			out = &jsonLister{w: cmd.OutOrStdout()}
		}
		return a.Grants(via).EachPage(cmd.Context(), *state, out.print)
	})
	return cmd
}

func stateFlag(cmd *cobra.Command, usage string) *tokenstore.State {
	var state tokenstore.State
	cmd.Flags().Func("state", usage+": "+admin.StateNames, func(text string) error {
		if state = tokenstore.State(text); !slices.Contains(admin.States, state) {
			return errors.New("the state must be " + admin.StateNames)
		}
		return nil
	})
	return &state
}
