package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
)

func doctorCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the settings, Redis, the keys, the clock and Harvest",
		Long: `Check the settings, Redis, the keys, the clock and Harvest, and give a fix for each
finding. It changes no grant and spends no token, so it cannot tell whether Harvest
accepts the client secret. Exits with 2 for bad settings, 1 for any other problem,
and 0 if there are at most warnings.
With PROXY_GATEWAY_URL, it asks that gateway who this pod is and what it may do.`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		findings, code, err := diagnose(cmd.Context(), p)
		if err != nil {
			return withExitCode(err)
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), findings)
		} else {
			err = printFindings(cmd.OutOrStdout(), findings)
		}
		if err != nil {
			return withExitCode(err)
		}
		if code != 0 {
			return &exitError{code: code}
		}
		return nil
	}
	return cmd
}

// diagnose runs the checks, and returns the findings with the exit code that they call for.
// Bad settings are findings too, and no other check runs then.
func diagnose(ctx context.Context, p app.Process) (findings []doctor.Finding, code int, err error) {
	findings, err = examine(ctx, p)
	if invalid, ok := errors.AsType[settings.InvalidError](err); ok {
		return settingsFindings(invalid), exitUsage, nil
	}
	if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
		code = exitFailed
	}
	return findings, code, err
}

// examine runs the checks of a proxy or of a forwarding sidecar, as the settings say.
func examine(ctx context.Context, p app.Process) ([]doctor.Finding, error) {
	s, err := settings.Load(p.Environ)
	if err != nil {
		return nil, err
	}
	if s.Forwards() {
		f, err := p.NewForwarder(s)
		if err != nil {
			return nil, err
		}
		return f.Doctor().Examine(ctx), nil
	}
	a, err := p.NewAppWith(s)
	if err != nil {
		return nil, err
	}
	a.AwaitPodNetwork(ctx)
	findings := a.Doctor().Examine(ctx)
	return findings, a.Close(ctx)
}

func settingsFindings(invalid settings.InvalidError) []doctor.Finding {
	var findings []doctor.Finding
	for _, name := range slices.Sorted(maps.Keys(invalid)) {
		findings = append(findings, doctor.Finding{
			Check:  "settings",
			Level:  doctor.Problem,
			Detail: name + " cannot be used",
			Fix:    "It " + invalid[name] + ".",
		})
	}
	return findings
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
