// Package cli is the harvest-proxy command line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
)

// Run runs the command that args name, and returns its exit code.
func Run(ctx context.Context, args, environ []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot(environment(environ))
	root.SetArgs(append([]string{}, args...))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[*exitError](err); ok {
		if exit.err != nil {
			fmt.Fprintln(stderr, "harvest-proxy:", exit.err)
		}
		return exit.code
	}
	// What no command returned is the parser's complaint.
	fmt.Fprintf(stderr, "harvest-proxy: %v\nSee `%s --help`.\n", err, cmd.CommandPath())
	return exitUsage
}

func newRoot(env environment) *cobra.Command {
	serve := serveCommand(env)
	root := &cobra.Command{
		Use:   "harvest-proxy",
		Short: "A sidecar that adds users' OAuth tokens to calls to the Harvest API",
		Long: `A sidecar that adds users' OAuth tokens to calls to the Harvest API.

With no command it serves. All settings come from the environment, and
"harvest-proxy help settings" lists them.

` + exitCodes,
		Version:           app.Version(),
		RunE:              serve.RunE,
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	root.AddCommand(serve, runCommand(env), connectCommand(env), grantsCommand(env), usageCommand(env), doctorCommand(env), healthcheckCommand(env), keygenCommand(), versionCommand(), settingsTopic())
	explainMistakes(root)
	return root
}

// An environment is the process's variables, from which commands make their App.
type environment []string

func (env environment) newApp(cmd *cobra.Command) (*app.App, error) {
	s, err := settings.Load(env)
	if err != nil {
		return nil, err
	}
	return app.New(s, cmd.ErrOrStderr())
}

// withApp makes a command's RunE from work that needs an App.
func (env environment) withApp(work func(*cobra.Command, *app.App, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		a, err := env.newApp(cmd)
		if err != nil {
			return exit(err)
		}
		a.FindRedis(cmd.Context())
		if err = work(cmd, a, args); err != nil && cmd.Context().Err() != nil {
			// Whichever call was cut short would take the blame.
			err = errors.New("interrupted before it had finished")
		}
		// An interrupt must not cut short the saving of a refreshed grant.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(cmd.Context()), a.Settings.ShutdownTimeout)
		defer cancel()
		return exit(errors.Join(err, a.Close(ctx)))
	}
}
