package doctor

import (
	"cmp"
	"errors"
	"slices"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/redisconn"
)

// A Level is how bad a finding is.
type Level string

// The levels. A warning is a risk that a deployment may choose to take.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// A Finding is the result of one check. Unless its Level is OK, it has a Fix.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

func passed(check, detail string) Finding {
	return Finding{Check: check, Level: OK, Detail: detail}
}

func warned(check, detail, fix string) Finding {
	return Finding{Check: check, Level: Warning, Detail: detail, Fix: fix}
}

func failed(check, detail, fix string) Finding {
	return Finding{Check: check, Level: Problem, Detail: detail, Fix: fix}
}

// redisFailed returns the finding for a call to Redis that has returned err.
func redisFailed(check, what string, err error) Finding {
	explained, ok := errors.AsType[*problem.Error](err)
	if !ok || explained.Cause == nil {
		explained = redisconn.Explain(err)
	}
	return failed(check, what+": "+explained.Cause.Error(), explained.Message)
}

// worst returns the first of the findings that have the worst level.
func worst(findings ...Finding) Finding {
	levels := []Level{OK, Warning, Problem}
	return slices.MaxFunc(findings, func(a, b Finding) int {
		return cmp.Compare(slices.Index(levels, a.Level), slices.Index(levels, b.Level))
	})
}
