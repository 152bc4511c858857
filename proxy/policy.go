package proxy

import (
	"slices"
	"strconv"
	"strings"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/links"
)

var (
	errUserNotAllowed = problem.New(problem.Forbidden,
		"This proxy may not act for that user. Add the name to PROXY_ALLOWED_USERS.")
	errPathNotAllowed = problem.New(problem.Forbidden,
		"This proxy may not call that path. Write it plainly, with no . or .. segment, and add it to PROXY_ALLOWED_PATHS.")
	errReadOnly = problem.New(problem.Forbidden,
		"The request could change something at Harvest, and PROXY_READ_ONLY is set. Send it through a proxy that may write.")
	errOAuthPath = problem.New(problem.Forbidden,
		"Harvest's OAuth paths are not proxied. The proxy refreshes tokens itself, "+
			"so turn the client's own refreshing off, or have it refresh the token user:NAME, in a form or JSON.")
	errIdentityPath = problem.New(problem.Forbidden,
		"Of Harvest's identity host, only GET /api/v2/accounts is proxied, and only with HARVEST_API_VERSION=v2.")
)

// A policy is what the operator allows. Harvest may normalize a path, so a
// request is allowed only if every likely reading of it is.
type policy struct {
	api *harvest.APIVersion
	// users and paths allow all if they are empty.
	users    []string
	paths    []pathSegments
	readOnly bool
}

func newPolicy(cfg Config, api *harvest.APIVersion) policy {
	return policy{api: api, users: cfg.AllowedUsers, paths: segmentsOfEach(api, cfg.AllowedPaths), readOnly: cfg.ReadOnly}
}

func (p *policy) check(req *request) error {
	switch {
	case len(p.users) > 0 && !slices.Contains(p.users, req.user):
		return errUserNotAllowed
	case req.refreshesPlaceholder:
		// No part of this request reaches Harvest, so the other rules do not apply.
		return nil
	case req.pathWords.hasAll("oauth2"):
		return errOAuthPath
	case req.tunneled != nil && req.tunneled.Identity && !req.identity:
		return errIdentityPath
	case len(p.paths) > 0 && matchPath(p.api, p.paths, req) < 0:
		return errPathNotAllowed
	case p.readOnly && req.writes:
		return errReadOnly
	}
	return nil
}

// pathSegments is the strictest reading of a path. It is for rules that allow a path, where a doubtful match must fail.
type pathSegments []string

// segmentsOf takes only these as alike: the two spellings of the API's root, and a character and its escape.
func segmentsOf(api *harvest.APIVersion, path string) pathSegments {
	if root, below := api.CutPrefix(path); root != "" {
		path = api.PathPrefixes[0] + below
	}
	segments := strings.Split(strings.TrimSuffix(path, "/"), "/")
	for i, segment := range segments {
		segments[i] = links.Unescape(segment)
	}
	return segments
}

func segmentsOfEach(api *harvest.APIVersion, paths []string) []pathSegments {
	var each []pathSegments
	for _, path := range paths {
		each = append(each, segmentsOf(api, path))
	}
	return each
}

// matchPath returns the index of the first of paths that req is at or below, or -1 if there is none.
func matchPath(api *harvest.APIVersion, paths []pathSegments, req *request) int {
	// Servers differ on what ".." climbs out of, once slashes are doubled or escaped.
	if req.pathWords.hasDotSegment() {
		return -1
	}
	asked := segmentsOf(api, req.path)
	return slices.IndexFunc(paths, func(path pathSegments) bool {
		return len(path) <= len(asked) && slices.Equal(path, asked[:len(path)])
	})
}

// pathWords is the loosest reading of a path: each piece that any server might take for a
// segment, in lower case. It is for rules that restrict a path, where a doubtful match must count.
type pathWords []string

func wordsOf(path string) pathWords {
	return strings.FieldsFunc(strings.ToLower(unescapeFully(path)), func(r rune) bool {
		return r <= ' ' || r == '/' || r == '\\' || r == ';' || r == '?' || r == '#'
	})
}

// hasAll reports whether each name is among the words, with or without a suffix
// such as ".json". With no names it is false.
func (w pathWords) hasAll(names ...string) bool {
	for _, name := range names {
		if !slices.ContainsFunc(w, func(word string) bool { return withoutSuffix(word) == name }) {
			return false
		}
	}
	return len(names) > 0
}

// isAction reports whether a GET of the path may change something.
func (w pathWords) isAction() bool {
	if w.hasAll(harvest.TimerAction...) {
		return true
	}
	return slices.ContainsFunc(w, func(word string) bool { return harvest.IsAction(withoutSuffix(word)) })
}

func (w pathWords) hasDotSegment() bool {
	return slices.ContainsFunc(w, func(word string) bool { return strings.Trim(word, ".") == "" })
}

func withoutSuffix(word string) string {
	name, _, _ := strings.Cut(word, ".")
	return name
}

// unescapeFully decodes percent escapes, and also those that the decoding brings out. It leaves bad ones as they are.
func unescapeFully(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	out := make([]byte, 0, len(text))
	for i := range len(text) {
		out = append(out, text[i])
		// Decode for as long as the output ends in an escape.
		for len(out) >= 3 && out[len(out)-3] == '%' {
			char, err := strconv.ParseUint(string(out[len(out)-2:]), 16, 8)
			if err != nil {
				break
			}
			out = append(out[:len(out)-3], byte(char))
		}
	}
	return string(out)
}
