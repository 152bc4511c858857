package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/app/runner"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/settings"
)

func runCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use: "run PROGRAM [ARGUMENT...]",
		// The usual "[flags]" at the end would mislead, since flags after the program's name are the program's.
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
		if cmd.Flags().Changed("user") && !naming.ValidUser(*user) {
			return badInput(errors.New("--user must be " + naming.UserRule))
		}
		app.SurviveBrokenPipes()
		program := runner.Program{
			Args:    args,
			Environ: p.Environ,
			Stdin:   p.Stdin,
			Stdout:  p.Stdout,
			Stderr:  p.Stderr,
		}
		s, err := settings.Load(program.ProxyEnviron(p.Environ, *user))
		if err != nil {
			return withExitCode(err)
		}
		if s.Forwards() {
			return badInput(errors.New("run does not work with PROXY_GATEWAY_URL; " +
				"start the forwarding sidecar with serve, and give the program its address as the base URL"))
		}
		a, err := p.NewAppWith(s)
		if err != nil {
			return withExitCode(err)
		}
		code, err := program.Run(a)
		if code != 0 {
			return &exitError{code: code, err: err}
		}
		return nil
	}
	return cmd
}
