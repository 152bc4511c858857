package cli

import (
	"cmp"
	"errors"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/settings"
)

const (
	exitFailed       = 1
	exitUsage        = 2
	exitNotConnected = 3
	exitReauthorize  = 4
)

const exitCodes = `Exit codes: 0 done, 1 failed, 2 bad settings, arguments or input,
3 the user has no grant, 4 the grant needs reauthorization.`

var problemExits = map[problem.Code]int{
	problem.InvalidUser:             exitUsage,
	problem.BadRequest:              exitUsage,
	problem.NotConnected:            exitNotConnected,
	problem.ReauthorizationRequired: exitReauthorize,
}

// An exitError ends the process with a code. Its err is nil if it has been reported.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return "failed"
	}
	return e.err.Error()
}

func badInput(err error) error { return &exitError{exitUsage, err} }

// exit gives a command's error its exit code.
func exit(err error) error {
	if err == nil {
		return nil
	}
	code := exitFailed
	if known, ok := errors.AsType[*exitError](err); ok {
		code = known.code
	} else if _, ok := errors.AsType[settings.InvalidError](err); ok {
		code = exitUsage
	} else if p, ok := errors.AsType[*problem.Error](err); ok {
		code = cmp.Or(problemExits[p.Code], exitFailed)
	}
	return &exitError{code, err}
}
