package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/links"
	"harvest-proxy/internal/traffic/tunnel"
	"harvest-proxy/internal/traffic/workload"
)

var (
	errTooMany = problem.New(problem.Overloaded,
		"The proxy has too many requests in flight. Send fewer at a time, and try again shortly.")
	errUserRequired = problem.New(problem.UserRequired,
		"The request names no user. "+
			"Start the path with /u/NAME, send X-Harvest-User: NAME or the token user:NAME, or set PROXY_DEFAULT_USER.")
	errAmbiguousUser = problem.New(problem.AmbiguousUser,
		"The request names more than one user. "+
			"Make its /u/NAME prefix, X-Harvest-User header, user:NAME token and proxy URL agree, or send only one.")
	errTwoAccounts = problem.New(problem.BadRequest,
		"The request names more than one account. "+
			"Make its Harvest-Account-Id header and account_id parameter agree, or send only one.")
	errBadTarget = problem.New(problem.BadRequest,
		"The request's target must be a path, with no # fragment. Use the proxy's address as the base URL.")
)

// A request is what a client has asked for. Once it has been admitted, nothing changes it.
type request struct {
	ctx    context.Context
	method string
	host   string
	header http.Header
	body   requestBody
	// caller is the service that asks.
	caller *knownCaller
	// tunneled is set if the client addressed Harvest by Harvest's own name, through HTTPS_PROXY.
	tunneled *tunnel.Target
	// workload is set if the request has come through the gateway.
	workload *workload.Workload

	user string
	// account is the one that the client chose, or "".
	account string
	// These say where the client put the user and the account. A rewritten link must have them there too.
	userInQuery    bool
	accountInQuery bool

	// prefix is "/u/NAME" or empty, and path is what follows it. They and query keep the client's own escaping.
	prefix    string
	path      string
	pathWords pathWords
	// query holds no token. forceQuery keeps a "?" that has nothing after it.
	query      string
	forceQuery bool

	// writes means that it could change something at Harvest, however Harvest reads it.
	writes bool
	// report means that it counts against the limit for reports.
	report      bool
	acceptsGzip bool
	// identity means that it goes to Harvest's identity host, and so needs no account and no slot.
	identity bool
	// refreshesPlaceholder means that it is a client's own refresh, to which the proxy responds itself.
	refreshesPlaceholder bool
}

// accountWith returns the account that req goes to when it is sent with creds, or "" if that is not known.
func (req *request) accountWith(creds credentials) string {
	return cmp.Or(req.account, creds.account)
}

// admission turns what a client has sent into a request, or refuses it. A refused request reaches neither Redis nor Harvest.
type admission struct {
	guard   inbound.BrowserGuard
	callers *callerRegistry
	parser  parser
	policy  policy
	bodies  bodyReader

	maxInFlight int64
	inFlight    atomic.Int64
}

func newAdmission(cfg Config, api *harvest.APIVersion, limits limits) *admission {
	return &admission{
		guard:       inbound.BrowserGuard{AllowedHosts: cfg.AllowedHosts},
		callers:     newCallerRegistry(cfg.Caller, cfg.Metrics),
		parser:      parser{api: api, defaultUser: cfg.DefaultUser, hasIdentityHost: cfg.Identity != nil && api.NeedsAccount()},
		policy:      newPolicy(cfg, api),
		bodies:      newBodyReader(limits),
		maxInFlight: limits.requests,
	}
}

// admit fills in req. If it refuses the request, req has what was known by then, for the log.
// Whatever it returns, release must be called.
func (a *admission) admit(w http.ResponseWriter, in *http.Request, req *request) error {
	*req = request{
		ctx:      in.Context(),
		method:   in.Method,
		host:     in.Host,
		header:   in.Header,
		body:     requestBody{length: in.ContentLength},
		tunneled: tunnel.TargetOf(in.Context()),
		workload: workload.FromContext(in.Context()),
		path:     in.URL.RawPath,
	}
	if req.path == "" {
		req.path = in.URL.EscapedPath()
	}
	inFlight := a.inFlight.Add(1)
	if inFlight > a.maxInFlight {
		return errTooMany
	}
	if err := checkHasRules(req.workload); err != nil {
		return err
	}
	// Behind the gateway, the Host is the one that the pod's own sidecar has checked.
	if err := a.guard.Check(in, req.tunneled != nil || req.workload != nil); err != nil {
		return err
	}
	caller, err := a.callers.identify(in.Header[callerHeader])
	if err != nil {
		return err
	}
	req.caller = caller

	// A client's own refresh names its user in its body. Any other body is read only once the request is allowed.
	bodyNamesUser := mayBeRefresh(in)
	var refreshToken string
	if bodyNamesUser {
		if err := a.bodies.read(w, in, &req.body); err != nil {
			return err
		}
		refreshToken = refreshTokenOf(in, req.body.head)
	}
	err = a.parser.parse(in, req, refreshToken)
	if errors.Is(err, errUserRequired) && req.pathWords.hasAll("oauth2") {
		// This comes before the check for a user, since naming one would not make the request allowed.
		return errOAuthPath
	}
	if err != nil {
		return err
	}
	if err := a.policy.check(req); err != nil {
		return err
	}
	if err := a.policy.checkRules(req); err != nil {
		return err
	}
	if bodyNamesUser {
		return nil
	}
	return a.bodies.read(w, in, &req.body)
}

// release gives back what admit has taken.
func (a *admission) release(w http.ResponseWriter, req *request) {
	a.inFlight.Add(-1)
	if req.body.unread() {
		// net/http reads some more of the body before it closes the connection, and must not wait long for it.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	}
	a.bodies.release(req.body)
}

// A parser reads whom a request is for, and what it asks of Harvest.
type parser struct {
	api             *harvest.APIVersion
	defaultUser     string
	hasIdentityHost bool
}

// parse fills in req from its whole path, its query and its headers. refreshToken is the one in its body, if any.
func (p parser) parse(in *http.Request, req *request, refreshToken string) error {
	if !strings.HasPrefix(req.path, "/") || strings.Contains(in.RequestURI, "#") {
		return errBadTarget
	}
	if strings.HasPrefix(strings.TrimLeft(req.path, "/"), "u//") {
		// The name is missing, and what follows must not be taken for it.
		return naming.ErrInvalidUser
	}
	// A base URL that ends in a slash doubles it. Harvest gets the path that is checked here.
	for strings.Contains(req.path, "//") {
		req.path = strings.ReplaceAll(req.path, "//", "/")
	}

	// users collects every name that the request gives. They must all agree.
	var users []string
	if rest, ok := strings.CutPrefix(req.path, "/u/"); ok {
		name, path, _ := strings.Cut(rest, "/")
		req.prefix = req.path[:len("/u/")+len(name)]
		req.path = "/" + path
		users = append(users, links.Unescape(name))
	}
	p.classify(in, req)
	if name, ok := strings.CutPrefix(refreshToken, inbound.PlaceholderPrefix); ok && slices.Contains(harvest.TokenPaths, req.path) {
		req.refreshesPlaceholder = true
		users = append(users, name)
	}
	if req.tunneled != nil && req.tunneled.User != "" {
		users = append(users, req.tunneled.User)
	}
	users = append(users, req.header[inbound.UserHeader]...)
	for _, value := range req.header["Authorization"] {
		if name, ok := inbound.PlaceholderUser(value); ok {
			users = append(users, name)
		}
	}
	usersInQuery, accounts := p.parseQuery(in, req)
	users = append(users, usersInQuery...)

	if err := p.chooseUser(req, users); err != nil {
		return err
	}
	return p.chooseAccount(req, accounts)
}

// classify works out what kind of request req is, once its path has lost the prefix.
func (p parser) classify(in *http.Request, req *request) {
	req.pathWords = wordsOf(req.path)
	// A body can hold a method override too, and at some paths a GET changes something.
	req.writes = inbound.AnyMethod(in, isWriteMethod) || in.ContentLength != 0 || req.pathWords.isAction()
	req.report = req.pathWords.hasAll(p.api.Reports...)
	req.acceptsGzip = acceptsGzip(req.header["Accept-Encoding"])
	req.identity = p.hasIdentityHost && !req.writes && slices.Contains(harvest.AccountsPaths, strings.TrimSuffix(req.path, "/"))
	if req.identity {
		req.path = p.api.AccountsPath
	}
}

// parseQuery sets req's query, without any token or dummy account. It returns the users and accounts that the query names.
func (p parser) parseQuery(in *http.Request, req *request) (users, accounts []string) {
	req.forceQuery = in.URL.ForceQuery
	req.query = links.FilterQuery(in.URL.RawQuery, func(name, value string) (keep bool) {
		switch {
		case name == harvest.TokenParam:
			if user, ok := strings.CutPrefix(links.Unescape(value), inbound.PlaceholderPrefix); ok {
				users = append(users, user)
			}
			return false
		case name == harvest.AccountParam && p.api.NeedsAccount():
			id := accountID(links.Unescape(value))
			if id == "" {
				return false
			}
			accounts = append(accounts, id)
		}
		return true
	})
	req.userInQuery = len(users) > 0
	req.accountInQuery = len(accounts) > 0
	return users, accounts
}

func (p parser) chooseUser(req *request, named []string) error {
	if len(named) == 0 && req.workload != nil {
		// A workload has its own sidecar's default user, and never this pod's.
		if req.workload.DefaultUser == "" {
			return errUserRequired
		}
		named = []string{req.workload.DefaultUser}
	}
	if len(named) == 0 {
		if p.defaultUser == "" {
			return errUserRequired
		}
		req.user = p.defaultUser
		return nil
	}
	for _, name := range named {
		if !naming.ValidUser(name) {
			return naming.ErrInvalidUser
		}
		if name != named[0] {
			return errAmbiguousUser
		}
	}
	// Without a copy, the key in the cache of grants would keep the whole request line in memory.
	req.user = strings.Clone(named[0])
	return nil
}

func (p parser) chooseAccount(req *request, named []string) error {
	if !p.api.NeedsAccount() {
		return nil
	}
	for _, value := range req.header[harvest.AccountHeader] {
		if id := accountID(value); id != "" {
			named = append(named, id)
		}
	}
	for _, id := range named {
		if id != named[0] {
			return errTwoAccounts
		}
		req.account = id
	}
	return nil
}

// accountID returns text as a positive number, or "" if it is none. Clients that insist on an
// account id are given a dummy such as 0.
func accountID(text string) string {
	id, err := strconv.ParseUint(text, 10, 64)
	if err != nil || id == 0 {
		return ""
	}
	return strconv.FormatUint(id, 10)
}

func isWriteMethod(method string) bool {
	return method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions
}

// acceptsGzip reads the values of an Accept-Encoding header.
func acceptsGzip(values []string) bool {
	for _, list := range values {
		for offer := range strings.SplitSeq(strings.ToLower(list), ",") {
			coding, weight, weighted := strings.Cut(strings.ReplaceAll(offer, " ", ""), ";q=")
			if coding != "gzip" {
				continue
			}
			if !weighted {
				return true
			}
			q, _ := strconv.ParseFloat(weight, 64)
			return q > 0
		}
	}
	return false
}
