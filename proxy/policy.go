package proxy

import (
	"slices"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
)

var (
	errUserNotAllowed = problem.New(problem.Forbidden, "This proxy may not act for that user. Add the name to PROXY_ALLOWED_USERS.")
	errPathNotAllowed = problem.New(problem.Forbidden,
		"This proxy may not call that path. Write it plainly, with no . or .. segment, and add it to PROXY_ALLOWED_PATHS.")
	errReadOnly  = problem.New(problem.Forbidden, "The request could change something at Harvest, and PROXY_READ_ONLY is set. Send it through a proxy that may write.")
	errOAuthPath = problem.New(problem.Forbidden,
		"Harvest's OAuth paths are not proxied. The proxy refreshes tokens itself, so turn the client's own refreshing off, or have it refresh the token user:NAME, in a form or JSON.")
	errIdentityPath = problem.New(problem.Forbidden, "Of Harvest's identity host, only GET /api/v2/accounts is proxied, and only with HARVEST_API_VERSION=v2.")
)

// A policy is what the operator allows. Harvest may normalize a path, so a
// request is allowed only if every likely reading of it is.
type policy struct {
	dialect *harvest.Dialect
	// users and paths allow all if empty. The paths are held as segments.
	users    []string
	paths    [][]string
	readOnly bool
}

func newPolicy(cfg Config, dialect *harvest.Dialect) policy {
	p := policy{dialect: dialect, users: cfg.AllowedUsers, readOnly: cfg.ReadOnly}
	for _, path := range cfg.AllowedPaths {
		p.paths = append(p.paths, segments(dialect, path))
	}
	return p
}

func (p *policy) check(r *request) error {
	switch {
	case len(p.users) > 0 && !slices.Contains(p.users, r.user):
		return errUserNotAllowed
	case r.refreshes:
		// Nothing of it reaches Harvest.
	case r.words.hasAll("oauth2"):
		return errOAuthPath
	case r.direct != nil && r.direct.Identity && !r.identity:
		return errIdentityPath
	case len(p.paths) > 0 && firstAbove(p.dialect, p.paths, r) < 0:
		return errPathNotAllowed
	case p.readOnly && r.writes:
		return errReadOnly
	}
	return nil
}
