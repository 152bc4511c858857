package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
)

const (
	// healthTimeout bounds one call.
	healthTimeout = 3 * time.Second
	// healthPause is short, because an application's start waits for the next call.
	healthPause = 5 * time.Millisecond
)

func healthcheckCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the proxy on this machine whether it is alive",
		Long: `Call /healthz at PROXY_OPS_LISTEN, for an image that has no other HTTP client.
Exits with 0 if the proxy answers, and with 1 if not. A proxy that answers has
opened all its ports and written the files of PROXY_CA_DIR.`,
		Example: "  harvest-proxy healthcheck --wait 30s",
	}
	wait := cmd.Flags().Duration("wait", 0, "keep asking for up to this `DURATION`, as a postStart hook must")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *wait < 0 {
			return errors.New("--wait must not be negative")
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkHealth(cmd.Context(), p.Environ, *wait); err != nil {
			// The code is 1 even for a bad setting, since Docker reserves every other code.
			return &exitError{code: exitFailed, err: err}
		}
		fmt.Fprintln(cmd.OutOrStdout(), "ok")
		return nil
	}
	return cmd
}

// checkHealth asks the operations port once, or else for as long as wait. It reads no setting but that port's address.
func checkHealth(ctx context.Context, environ []string, wait time.Duration) error {
	address, err := settings.LoadOpsListen(environ)
	if err != nil {
		return err
	}
	ask := func(ctx context.Context) error { return callHealthz(ctx, address) }
	if wait == 0 {
		return ask(ctx)
	}
	return keepAsking(ctx, wait, ask)
}

// keepAsking calls ask until it succeeds, wait is over or ctx ends.
func keepAsking(ctx context.Context, wait time.Duration, ask func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	var reason error
	for {
		err := ask(ctx)
		if err == nil {
			return nil
		}
		// A call that the end of the wait has cut short says less than the one before it.
		if reason == nil || ctx.Err() == nil {
			reason = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting: %w", reason)
		case <-time.After(healthPause):
		}
	}
}

func callHealthz(ctx context.Context, address settings.Address) error {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address.Local()+"/healthz", nil)
	if err != nil {
		return err
	}
	// This Transport ignores HTTP_PROXY, which the default one would use.
	transport := &http.Transport{DisableKeepAlives: true}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return fmt.Errorf("no proxy answers at PROXY_OPS_LISTEN: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("/healthz at PROXY_OPS_LISTEN answered %d", resp.StatusCode)
	}
	return nil
}
