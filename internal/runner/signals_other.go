//go:build !unix

package runner

import "os"

var passedOn = []os.Signal{os.Interrupt}

// passOn has nothing to do, since a console sends Ctrl-C to both processes.
func passOn(os.Signal, *os.Process) {}

func echoInterrupt(int) {}

func exitCode(state *os.ProcessState) int { return state.ExitCode() }
