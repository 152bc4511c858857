// Command harvest-sandbox runs the proxy with nothing to install: on an embedded
// Redis and a stand-in Harvest.
package main

import (
	"os"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/sandbox"
)

func main() {
	os.Exit(sandbox.Run(app.UntilSignal(), os.Args[1:], os.Environ(), os.Stdin, os.Stdout, os.Stderr))
}
