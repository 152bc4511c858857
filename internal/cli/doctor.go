package cli

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/doctor"
	"harvest-proxy/internal/settings"
)

func doctorCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the settings, Redis, the keys, the clock and Harvest",
		Long: `Check the settings, Redis, the keys, the clock and Harvest, and give a fix for each
finding. It changes no grant and spends no token, so it cannot tell whether Harvest
accepts the client secret. Exits with 2 for bad settings, 1 for any other problem,
and 0 if there are at most warnings.`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		findings, code, err := examine(cmd, env)
		if err == nil && *asJSON {
			err = printJSON(cmd.OutOrStdout(), findings)
		} else if err == nil {
			err = printFindings(cmd.OutOrStdout(), findings)
		}
		if err == nil && slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
			return &exitError{code: code}
		}
		return exit(err)
	}
	return cmd
}

// examine also returns the exit code that a problem among the findings calls for.
func examine(cmd *cobra.Command, env environment) (findings []doctor.Finding, code int, err error) {
	a, err := env.newApp(cmd)
	if bad, ok := errors.AsType[settings.InvalidError](err); ok {
		for _, name := range slices.Sorted(maps.Keys(bad)) {
			findings = append(findings, doctor.Finding{Check: "settings", Level: doctor.Problem, Detail: name + " cannot be used", Fix: "It " + bad[name] + "."})
		}
		return findings, exitUsage, nil
	}
	if err != nil {
		return nil, 0, err
	}
	findings = a.Doctor().Examine(cmd.Context())
	return findings, exitFailed, a.Close(cmd.Context())
}

func printFindings(w io.Writer, findings []doctor.Finding) error {
	table := newTable(w)
	for _, f := range findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", f.Level, f.Check, f.Detail)
		if f.Fix != "" {
			fmt.Fprintf(table, "\t\tFix: %s\n", f.Fix)
		}
	}
	return table.Flush()
}
