package proxy

import (
	"fmt"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/workload"
)

// checkHasRules refuses a workload that no rule names, before its request costs anything.
func checkHasRules(caller *workload.Workload) error {
	if caller == nil || len(caller.Rules) > 0 {
		return nil
	}
	return refusalByRules(caller, "anything")
}

// checkRules admits a request that has come through the gateway only if one rule allows all of it.
// A refusal names the first thing that is lacking: the user, the path, or the right to write.
func (p *policy) checkRules(req *request) error {
	if req.workload == nil {
		return nil
	}
	var userAllowed, pathAllowed bool
	for _, rule := range req.workload.Rules {
		if !rule.AllowsUser(req.user) {
			continue
		}
		userAllowed = true
		if req.refreshesPlaceholder {
			// No part of this request reaches Harvest.
			return nil
		}
		if len(rule.Paths) > 0 && matchPath(p.api, segmentsOfEach(p.api, rule.Paths), req) < 0 {
			continue
		}
		pathAllowed = true
		if !rule.ReadOnly || !req.writes {
			return nil
		}
	}

	path := inbound.Truncate(req.path)
	switch {
	case !userAllowed:
		return refusalByRules(req.workload, "the user "+req.user)
	case !pathAllowed:
		return refusalByRules(req.workload, fmt.Sprintf("the path %s for the user %s", path, req.user))
	default:
		return refusalByRules(req.workload, fmt.Sprintf("writes to %s for the user %s, only reads", path, req.user))
	}
}

func refusalByRules(caller *workload.Workload, lacking string) error {
	return problem.New(problem.Forbidden, fmt.Sprintf("No rule of the gateway allows the ServiceAccount %s %s. "+
		"Ask for one in PROXY_GATEWAY_RULES_FILE. `harvest-proxy doctor` in the sidecar lists those that it has.",
		caller.ServiceAccount, lacking))
}
