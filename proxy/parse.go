package proxy

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/query"
	"harvest-proxy/internal/username"
)

const (
	userHeader = "X-Harvest-User"
	// placeholder starts a made-up token that names a user.
	placeholder = "user:"
)

var (
	errUserRequired = problem.New(problem.UserRequired,
		"The request names no user. Start the path with /u/NAME, send X-Harvest-User: NAME or the token user:NAME, or set PROXY_DEFAULT_USER.")
	errAmbiguousUser = problem.New(problem.AmbiguousUser,
		"The request names more than one user. Make its /u/NAME prefix, X-Harvest-User header, user:NAME token and proxy URL agree, or send only one.")
	errTwoAccounts = problem.New(problem.BadRequest,
		"The request names more than one account. Make its Harvest-Account-Id header and account_id parameter agree, or send only one.")
	errBadTarget = problem.New(problem.BadRequest,
		"The request's target must be a path, with no # fragment. Use the proxy's address as the base URL.")
)

// A parser reads whom a request is for, and what it asks of Harvest.
type parser struct {
	dialect     *harvest.Dialect
	defaultUser string
	// hasIdentity means that there is an identity host to ask for accounts.
	hasIdentity bool
}

// parse turns r's whole path into its target, and fills in what follows from that. refreshToken is the one in its body, if any.
func (p parser) parse(in *http.Request, r *request, refreshToken string) error {
	if !strings.HasPrefix(r.path, "/") || strings.Contains(in.RequestURI, "#") {
		return errBadTarget
	}
	if strings.HasPrefix(strings.TrimLeft(r.path, "/"), "u//") {
		// The name is missing, and what follows must not be taken for it.
		return username.ErrInvalid
	}
	// A base URL that ends in a slash doubles it. Harvest gets the path that is checked here.
	for strings.Contains(r.path, "//") {
		r.path = strings.ReplaceAll(r.path, "//", "/")
	}
	var users, accounts []string
	if rest, ok := strings.CutPrefix(r.path, "/u/"); ok {
		name, path, _ := strings.Cut(rest, "/")
		r.prefix, r.path = r.path[:len("/u/")+len(name)], "/"+path
		users = append(users, query.Unescape(name))
	}
	r.words, r.forceQuery = wordsOf(r.path), in.URL.ForceQuery
	// A body can hold a method override too, and at some paths a GET changes something.
	r.writes = anyMethod(in, writes) || in.ContentLength != 0 || r.words.areAction()
	r.report, r.acceptsGzip = r.words.hasAll(p.dialect.Reports...), acceptsGzip(r.header["Accept-Encoding"])
	if r.identity = p.hasIdentity && !r.writes && slices.Contains(harvest.AccountsPaths, strings.TrimSuffix(r.path, "/")); r.identity {
		r.path = p.dialect.AccountsPath
	}
	if name, ok := strings.CutPrefix(refreshToken, placeholder); ok && slices.Contains(harvest.TokenPaths, r.path) {
		users, r.refreshes = append(users, name), true
	}
	if r.direct != nil && r.direct.User != "" {
		users = append(users, r.direct.User)
	}
	users = append(users, r.header[userHeader]...)
	for _, credential := range r.header["Authorization"] {
		scheme, token, _ := strings.Cut(credential, " ")
		if name, ok := strings.CutPrefix(strings.TrimSpace(token), placeholder); ok && strings.EqualFold(scheme, "Bearer") {
			users = append(users, name)
		}
	}
	r.query = query.Filter(in.URL.RawQuery, func(name, value string) (keep bool) {
		switch {
		case name == harvest.TokenParam:
			if user, ok := strings.CutPrefix(query.Unescape(value), placeholder); ok {
				users, r.userInQuery = append(users, user), true
			}
			return false
		case name == harvest.AccountParam && p.dialect.NeedsAccount():
			id := accountID(query.Unescape(value))
			if id != "" {
				accounts, r.accountInQuery = append(accounts, id), true
			}
			return id != ""
		}
		return true
	})
	if err := p.chooseUser(r, users); err != nil {
		return err
	}
	return p.chooseAccount(r, accounts)
}

func (p parser) chooseUser(r *request, named []string) error {
	if len(named) == 0 {
		if r.user = p.defaultUser; r.user == "" {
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
	r.user = strings.Clone(named[0])
	return nil
}

func (p parser) chooseAccount(r *request, named []string) error {
	if !p.dialect.NeedsAccount() {
		return nil
	}
	for _, value := range r.header[harvest.AccountHeader] {
		if id := accountID(value); id != "" {
			named = append(named, id)
		}
	}
	for _, id := range named {
		if id != named[0] {
			return errTwoAccounts
		}
		r.account = id
	}
	return nil
}

func writes(method string) bool {
	return method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions
}

func acceptsGzip(lists []string) bool {
	for _, list := range lists {
		for offer := range strings.SplitSeq(strings.ToLower(list), ",") {
			coding, weight, weighted := strings.Cut(strings.ReplaceAll(offer, " ", ""), ";q=")
			if coding == "gzip" && !weighted {
				return true
			}
			if coding == "gzip" {
				q, _ := strconv.ParseFloat(weight, 64)
				return q > 0
			}
		}
	}
	return false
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
