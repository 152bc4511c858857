package cli

import (
	"errors"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/settings"
)

const (
	exitFailed       = 1
	exitUsage        = 2
	exitNotConnected = 3
	exitReauthorize  = 4
)

const exitCodesHelp = `Exit codes: 0 done, 1 failed, 2 bad settings, arguments or input,
3 the user has no grant, 4 the grant needs reauthorization.`

// An exitError is an error with the code that the process is to exit with.
type exitError struct {
	code int
	// err is nil if the command has already reported the failure.
	err error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return "failed"
	}
	return e.err.Error()
}

// badInput marks err as a mistake in what the command was given.
func badInput(err error) error { return &exitError{code: exitUsage, err: err} }

// withExitCode wraps a command's error in an exitError. It returns nil for nil.
func withExitCode(err error) error {
	if err == nil {
		return nil
	}
	return &exitError{code: exitCodeOf(err), err: err}
}

func exitCodeOf(err error) int {
	if exit, ok := errors.AsType[*exitError](err); ok {
		return exit.code
	}
	if _, ok := errors.AsType[settings.InvalidError](err); ok {
		return exitUsage
	}
	if p, ok := errors.AsType[*problem.Error](err); ok {
		switch p.Code {
		case problem.InvalidUser, problem.BadRequest:
			return exitUsage
		case problem.NotConnected:
			return exitNotConnected
		case problem.ReauthorizationRequired:
			return exitReauthorize
		}
	}
	return exitFailed
}
