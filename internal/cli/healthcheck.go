package cli

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/settings"
)

func healthcheckCommand(env environment) *cobra.Command {
	return &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the proxy on this machine whether it is alive",
		Long: `Call /healthz at PROXY_OPS_LISTEN, for an image that has no other HTTP client.
Exits with 0 if the proxy answers, and with 1 if not.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			address, err := settings.LoadOpsListen(env)
			if err == nil {
				err = probe(cmd.Context(), address)
			}
			if err != nil {
				// Docker reserves every other code.
				return &exitError{exitFailed, err}
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ok")
			return nil
		},
	}
}

func probe(ctx context.Context, address settings.Address) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address.Local()+"/healthz", nil)
	if err != nil {
		return err
	}
	// The default transport would honour HTTP_PROXY.
	res, err := new(http.Transport).RoundTrip(req)
	if err != nil {
		return fmt.Errorf("no proxy answers at PROXY_OPS_LISTEN: %w", err)
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return fmt.Errorf("/healthz at PROXY_OPS_LISTEN answered %d", res.StatusCode)
	}
	return nil
}
