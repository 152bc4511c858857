package proxy

import (
	"net/url"
	"strconv"
	"strings"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
)

const (
	userHeader    = "X-Harvest-User"
	accountHeader = "Harvest-Account-Id"
	tokenParam    = "access_token"
	accountParam  = "account_id"
	// placeholder starts a made-up token that names a user.
	placeholder = "user:"
)

var (
	errUserRequired = problem.New(problem.UserRequired,
		"The request names no user. Start the path with /u/NAME, send X-Harvest-User: NAME or the token user:NAME, or set PROXY_DEFAULT_USER.")
	errAmbiguousUser = problem.New(problem.AmbiguousUser,
		"The request names more than one user. Make its /u/NAME prefix, X-Harvest-User header and user:NAME token agree, or send only one.")
	errTwoAccounts = problem.New(problem.BadRequest,
		"The request names more than one account. Make its Harvest-Account-Id header and account_id parameter agree, or send only one.")
	errBadTarget = problem.New(problem.BadRequest,
		"The request's target must be a path, with no # fragment. Use the proxy's address as the base URL.")
)

// A target is whom a request is for and what it asks of Harvest. Its paths and
// query keep the caller's own escaping.
type target struct {
	user string
	// prefix is "/u/NAME" or empty, and path is what follows it.
	prefix, path string
	words        words // of path
	// query holds no credential.
	query string
	// account is the caller's choice, if any.
	account string
	// What the caller put in the URL, a link must have too.
	userInQuery, accountInQuery bool
}

// identify fills in the call's target.
func (c *call) identify() error {
	c.path = c.in.URL.RawPath
	if c.path == "" {
		c.path = c.in.URL.EscapedPath()
	}
	if !strings.HasPrefix(c.path, "/") || strings.Contains(c.in.RequestURI, "#") {
		return errBadTarget
	}
	var users, accounts []string
	if rest, ok := strings.CutPrefix(c.path, "/u/"); ok {
		name, path, _ := strings.Cut(rest, "/")
		c.prefix, c.path = c.path[:len("/u/")+len(name)], "/"+path
		users = append(users, unescape(name))
	}
	c.words = wordsOf(c.path)
	users = append(users, c.in.Header[userHeader]...)
	for _, credential := range c.in.Header["Authorization"] {
		scheme, token, _ := strings.Cut(credential, " ")
		if name, ok := strings.CutPrefix(strings.TrimSpace(token), placeholder); ok && strings.EqualFold(scheme, "Bearer") {
			users = append(users, name)
		}
	}
	c.query = filterQuery(c.in.URL.RawQuery, func(name, value string) (keep bool) {
		switch {
		case name == tokenParam:
			if user, ok := strings.CutPrefix(unescape(value), placeholder); ok {
				users, c.userInQuery = append(users, user), true
			}
			return false
		case name == accountParam && c.dialect.NeedsAccount():
			id := accountID(unescape(value))
			if id != "" {
				accounts, c.accountInQuery = append(accounts, id), true
			}
			return id != ""
		}
		return true
	})
	if err := c.chooseUser(users); err != nil {
		return err
	}
	return c.chooseAccount(accounts)
}

func (c *call) chooseUser(named []string) error {
	if len(named) == 0 {
		if c.user = c.DefaultUser; c.user == "" {
			return errUserRequired
		}
		return nil
	}
	for _, name := range named {
		if !username.Valid(name) {
			return username.ErrInvalid
		}
		if name != named[0] {
			return errAmbiguousUser
		}
	}
	// A copy, or the cache's key would keep the whole request line in memory.
	c.user = strings.Clone(named[0])
	return nil
}

func (c *call) chooseAccount(named []string) error {
	if !c.dialect.NeedsAccount() {
		return nil
	}
	for _, value := range c.in.Header[accountHeader] {
		if id := accountID(value); id != "" {
			named = append(named, id)
		}
	}
	for _, id := range named {
		if id != named[0] {
			return errTwoAccounts
		}
		c.account = id
	}
	return nil
}

// accountID returns text as a positive number, or "". Clients that insist on an
// account id are given a dummy such as 0.
func accountID(text string) string {
	id, err := strconv.ParseUint(text, 10, 64)
	if err != nil || id == 0 {
		return ""
	}
	return strconv.FormatUint(id, 10)
}

// unescape leaves "+" alone, since names hold it and never a space. Text with a
// bad escape comes back as it is.
func unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
