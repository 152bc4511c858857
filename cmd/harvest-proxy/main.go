// Command harvest-proxy is a sidecar that adds users' OAuth tokens to calls to
// the Harvest API, and the commands that manage those tokens.
package main

import (
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/app/cli"
)

func main() {
	app.Main(cli.Run)
}
