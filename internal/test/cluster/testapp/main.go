// Testapp is what the cluster tests run in pods. "testapp harvest" is the fake Harvest, and "testapp call" is an
// application that calls Harvest through its sidecar.
package main

import (
	"errors"
	"log"
	"os"
)

func main() {
	err := run(os.Args[1:])
	if err != nil {
		log.Fatal(err)
	}
}

func run(args []string) error {
	switch {
	case len(args) > 0 && args[0] == "harvest":
		return serveHarvest(args[1:])
	case len(args) > 0 && args[0] == "call":
		return call(args[1:])
	default:
		return errors.New("usage: testapp harvest [FLAGS] | testapp call [FLAGS]")
	}
}
