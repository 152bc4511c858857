package proxy

import (
	"net/http"
	"slices"

	"harvest-proxy/internal/problem"
)

var (
	errUserNotAllowed = problem.New(problem.Forbidden, "This proxy may not act for that user. Add the name to PROXY_ALLOWED_USERS.")
	errPathNotAllowed = problem.New(problem.Forbidden,
		"This proxy may not call that path. Write it plainly, with no . or .. segment, and add it to PROXY_ALLOWED_PATHS.")
	errReadOnly  = problem.New(problem.Forbidden, "The request could change something at Harvest, and PROXY_READ_ONLY is set. Send it through a proxy that may write.")
	errOAuthPath = problem.New(problem.Forbidden, "Harvest's OAuth paths are not proxied. The proxy refreshes tokens itself, so turn the client's own refreshing off.")
)

// allow applies the operator's policy. How Harvest reads an odd path is not
// known, so a request must be allowed however it might be read.
func (c *call) allow() error {
	switch {
	case len(c.AllowedUsers) > 0 && !slices.Contains(c.AllowedUsers, c.user):
		return errUserNotAllowed
	case c.words.hasAll("oauth2"):
		return errOAuthPath
	case len(c.AllowedPaths) > 0 && !c.pathAllowed():
		return errPathNotAllowed
	case c.ReadOnly && c.mayWrite():
		return errReadOnly
	}
	return nil
}

func (c *call) pathAllowed() bool {
	// Servers differ on what ".." climbs out of, once slashes are doubled or escaped.
	if c.words.hasDotSegment() {
		return false
	}
	asked := segments(c.dialect, c.path)
	return slices.ContainsFunc(c.allowedPaths, func(allowed []string) bool {
		return len(allowed) <= len(asked) && slices.Equal(allowed, asked[:len(allowed)])
	})
}

func (c *call) mayWrite() bool {
	writes := func(method string) bool {
		return method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions
	}
	// A body can hold a method override too.
	return c.anyMethod(writes) || c.in.ContentLength != 0 || c.getWrites()
}

// getWrites reports whether Harvest changes something even for a GET of this path.
func (c *call) getWrites() bool { return c.words.hasAll(c.dialect.WritingGet...) }

func (c *call) isReport() bool { return c.words.hasAll(c.dialect.Reports...) }
