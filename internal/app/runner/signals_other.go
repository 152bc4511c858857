//go:build !unix

package runner

import "os"

var forwardedSignals = []os.Signal{os.Interrupt}

// forwardSignal has nothing to do, since a console sends Ctrl-C to both processes.
func forwardSignal(os.Signal, *os.Process) {}

func reraiseInterrupt(int, func()) {}

func exitCode(state *os.ProcessState) int { return state.ExitCode() }
