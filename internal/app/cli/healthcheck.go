package cli

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
)

func healthcheckCommand(p app.Process) *cobra.Command {
	return &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the proxy on this machine whether it is alive",
		Long: `Call /healthz at PROXY_OPS_LISTEN, for an image that has no other HTTP client.
Exits with 0 if the proxy answers, and with 1 if not.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkHealth(cmd.Context(), p.Environ); err != nil {
				// The code is 1 even for a bad setting, since Docker reserves every other code.
				return &exitError{code: exitFailed, err: err}
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ok")
			return nil
		},
	}
}

// checkHealth calls /healthz at the operations port. It reads no setting but that port's address.
func checkHealth(ctx context.Context, environ []string) error {
	address, err := settings.LoadOpsListen(environ)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address.Local()+"/healthz", nil)
	if err != nil {
		return err
	}
	// The zero Transport ignores HTTP_PROXY, which the default one would use.
	resp, err := new(http.Transport).RoundTrip(req)
	if err != nil {
		return fmt.Errorf("no proxy answers at PROXY_OPS_LISTEN: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("/healthz at PROXY_OPS_LISTEN answered %d", resp.StatusCode)
	}
	return nil
}
