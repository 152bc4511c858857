package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/tokenstore"
)

func refreshCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refresh [USER]",
		Short: "Refresh one grant now, or all that are in one state",
		Long: `Refresh a grant now, even if it is not due, is cooling down after a failure, or is
marked as needing reauthorization. It is safe beside running pods.

With --state in place of USER, it tries each grant in that state once, a few at a
time, and stops if the circuit breaker opens. The exit code is then 4 if some
grants still need reauthorization, and 1 if any failed otherwise or were not tried.`,
		Example: "  harvest-proxy grants refresh alice\n  harvest-proxy grants refresh --state refresh_failing",
	}
	state := stateFlag(cmd, "refresh all grants in this `STATE`")
	asJSON := jsonFlag(cmd)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) == 0 && *state == "":
			return errors.New("USER is missing: the command is `harvest-proxy grants refresh USER`, " +
				"or else it takes --state STATE")
		case len(args) > 1, len(args) == 1 && *state != "":
			return errors.New("there are too many arguments: give one USER, or else --state STATE")
		}
		return nil
	}
	run := withApp(p, func(cmd *cobra.Command, a *app.App, args []string) error {
		app.SurviveBrokenPipes()
		if *state != "" {
			return refreshAll(cmd, a.Grants(via), *state, *asJSON)
		}
		status, err := a.Grants(via).Refresh(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printStatus(cmd.OutOrStdout(), status, *asJSON)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// The command may seem stuck while it waits for Harvest, and a second signal would end it at once.
		cancelNotice := context.AfterFunc(cmd.Context(), func() {
			fmt.Fprintln(cmd.ErrOrStderr(), "Finishing any refresh under way, since another interrupt could lose its grant.")
		})
		defer cancelNotice()
		return run(cmd, args)
	}
	return cmd
}

// refreshAll is "grants refresh --state". It prints each failure as it happens, and the counts at the end.
func refreshAll(cmd *cobra.Command, grants *admin.Grants, state tokenstore.State, asJSON bool) error {
	tally, stopErr := grants.RefreshAll(cmd.Context(), state, func(user string, why error) {
		if problem.Is(why, problem.ReauthorizationRequired) {
			why = errors.New("needs reauthorization")
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %v\n", user, why)
	})
	if stopErr != nil && tally == (admin.Tally{}) {
		// The counts are not printed, since zeros would suggest that nothing needed a refresh.
		return stopErr
	}

	summary := fmt.Sprintf("%d refreshed, %d need reauthorization, %d failed, %d with nothing to refresh, %d not tried",
		tally.Refreshed, tally.Refused, tally.Failed, tally.Skipped, tally.NotTried)
	printErr := printResult(cmd.OutOrStdout(), asJSON, tally, summary)
	switch {
	case stopErr != nil:
		return fmt.Errorf("stopped before every grant was tried, so run this again later: %w", stopErr)
	case tally.Failed > 0:
		return errors.New("some refreshes have failed, for the reasons above")
	case tally.Refused > 0:
		advice := errors.New("send each user who needs reauthorization a link from `harvest-proxy connect USER`")
		return &exitError{code: exitReauthorize, err: advice}
	}
	return printErr
}
