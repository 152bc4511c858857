package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/runner"
	"harvest-proxy/internal/username"
)

func runCommand(env environment) *cobra.Command {
	cmd := &cobra.Command{
		Use: "run PROGRAM [ARGUMENT...]",
		// Flags after the program's name are the program's.
		DisableFlagsInUseLine: true,
		Short:                 "Run a program that calls Harvest, beside a private proxy",
		Long: `Run a program beside a private proxy, and exit with its exit code. The program gets
HARVEST_BASE_URL. It also gets HTTPS_PROXY and a CA to trust, so it can call Harvest by
Harvest's own names, with no credentials. It does not get the proxy's settings or secrets.`,
		Example: "  harvest-proxy run --user alice -- python sync.py",
	}
	user := cmd.Flags().String("user", "", "the `USER` of requests that name none, in place of PROXY_DEFAULT_USER")
	cmd.Flags().SetInterspersed(false)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("user") && !username.Valid(*user) {
			return badInput(errors.New("--user must be " + username.Rule))
		}
		program := runner.Program{Args: args, Environ: env, Stdin: cmd.InOrStdin(), Stdout: cmd.OutOrStdout(), Stderr: cmd.ErrOrStderr()}
		a, err := environment(program.Settings(env, *user)).newApp(cmd)
		if err != nil {
			return exit(err)
		}
		if code, err := program.Run(a); code != 0 {
			return &exitError{code, err}
		}
		return nil
	}
	return cmd
}
