// Command harvest-sandbox runs the proxy with nothing to install: on an embedded
// Redis and a fake Harvest.
package main

import (
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/app/sandbox"
)

func main() {
	app.Main(sandbox.Run)
}
