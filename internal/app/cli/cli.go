// Package cli is the harvest-proxy command line.
//
// Each command has a function that builds its cobra.Command. Results go to standard output, and errors and the log
// to standard error. Every error that a command returns is an *exitError, which has the exit code. Any other error
// comes from parsing the command line.
package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
)

// via is how the log marks a change that a command has made.
const via = "cli"

// Run runs the command that p.Args names, and returns its exit code.
func Run(ctx context.Context, p app.Process) int {
	p.Log = app.NewLogOutput(p.Stderr)
	defer p.Log.Flush()

	root := rootCommand(p)
	// The copy is never nil. Given nil, cobra would read os.Args.
	root.SetArgs(append([]string{}, p.Args...))
	root.SetIn(p.Stdin)
	root.SetOut(p.Stdout)
	root.SetErr(p.Stderr)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	exit, fromCommand := errors.AsType[*exitError](err)
	if !fromCommand {
		fmt.Fprintf(p.Log, "harvest-proxy: %v\nSee `%s --help`.\n", err, cmd.CommandPath())
		return exitUsage
	}
	if exit.err != nil {
		fmt.Fprintln(p.Log, "harvest-proxy:", exit.err)
	}
	return exit.code
}

func rootCommand(p app.Process) *cobra.Command {
	serve := serveCommand(p)
	root := &cobra.Command{
		Use:   "harvest-proxy",
		Short: "A sidecar that adds users' OAuth tokens to calls to the Harvest API",
		Long: `A sidecar that adds users' OAuth tokens to calls to the Harvest API.

With no command it serves. All settings come from the environment, and
"harvest-proxy help settings" lists them.

` + exitCodesHelp,
		Version:           app.Version(),
		RunE:              serve.RunE,
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	root.AddCommand(
		serve,
		runCommand(p),
		connectCommand(p),
		grantsCommand(p),
		usageCommand(p),
		doctorCommand(p),
		healthcheckCommand(p),
		prestopCommand(p),
		keygenCommand(),
		versionCommand(),
		settingsTopic(),
	)
	installUsageChecks(root)
	return root
}

// An appFunc is the work of a command that needs an App.
type appFunc func(cmd *cobra.Command, a *app.App, args []string) error

// withApp returns a RunE that makes an App, calls work, closes the App, and gives any error its exit code.
func withApp(p app.Process, work appFunc) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		a, err := p.NewApp(p.Environ)
		if err != nil {
			return withExitCode(err)
		}
		a.WaitForLogReader()
		ctx := cmd.Context()
		a.ConnectToRedis(ctx)
		err = work(cmd, a, args)
		if err != nil && ctx.Err() != nil {
			// The error would blame whichever call the interrupt happened to cut short.
			err = errors.New("interrupted before it had finished")
		}

		// An interrupt must not cut short the saving of a refreshed grant.
		closeCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), a.Settings.ShutdownTimeout)
		defer cancel()
		closeErr := a.Close(closeCtx)
		return withExitCode(errors.Join(err, closeErr))
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintln(cmd.OutOrStdout(), "harvest-proxy", app.Version())
		},
	}
}
