// Command harvest-proxy is a sidecar that adds users' OAuth tokens to calls to
// the Harvest API, and the commands that manage those tokens.
package main

import (
	"os"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/cli"
)

func main() {
	os.Exit(cli.Run(app.UntilSignal(), os.Args[1:], os.Environ(), os.Stdin, os.Stdout, os.Stderr))
}
