package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/usage"
	"harvest-proxy/tokenstore"
)

var (
	errWrongToken = problem.New(problem.Forbidden,
		"The admin token is missing or wrong. Send Authorization: Bearer with the value of PROXY_ADMIN_TOKEN.")
	errTooLarge = problem.New(problem.TooLarge,
		"The body is over 64 KiB. Send one grant at a time, or use `harvest-proxy grants import`.")
	errBadBody = problem.New(problem.BadRequest,
		"The body broke off. Send the request again.")
	errBadOptions = problem.New(problem.BadRequest,
		`The body must be empty, or a JSON object with "flow", "return_to" or both.`)
	errBadQuery = problem.New(problem.BadRequest,
		"The query is malformed. Escape each value, and put & between parameters.")
	errUnfinished = problem.New(problem.StoreUnavailable,
		"The request was not finished. Try again.")
)

// statusOverrides has the codes whose HTTP status differs from the proxy port's. There, 401 is about
// the user's grant. Here it is about the admin token.
var statusOverrides = map[problem.Code]int{
	problem.Forbidden:               http.StatusUnauthorized,
	problem.NotConnected:            http.StatusNotFound,
	problem.ReauthorizationRequired: http.StatusConflict,
}

// Handler serves the admin API to clients that send the admin token. It calls token for each
// request, so the token may change while the proxy runs.
func Handler(grants *Grants, report usage.Report, token func() secret.Value) http.Handler {
	a := api{grants: grants, usage: report}
	q := newQueue()
	mux := http.NewServeMux()
	mux.Handle("GET /admin/usage", jsonHandler(queued(q, a.getUsage)))
	mux.Handle("GET /admin/grants", jsonHandler(queued(q, a.listGrants)))
	mux.Handle("GET /admin/grants/{user}", jsonHandler(a.getGrant))
	mux.Handle("PUT /admin/grants/{user}", jsonHandler(a.putGrant))
	mux.Handle("POST /admin/grants/{user}/refresh", jsonHandler(a.refreshGrant))
	mux.Handle("POST /admin/grants/{user}/connect", jsonHandler(queued(q, a.createLink)))
	mux.HandleFunc("DELETE /admin/grants/{user}", a.deleteGrant)
	return requireToken(token, mux)
}

// api has one method for each route.
type api struct {
	grants *Grants
	usage  usage.Report
}

type usageResponse struct {
	Usage []usage.Row `json:"usage"`
}

func (a api) getUsage(r *http.Request, _ []byte) (usageResponse, error) {
	rows, err := a.usage.Rows(r.Context())
	return usageResponse{Usage: rows}, err
}

type listResponse struct {
	// Grants is an empty array, never null, if there are none.
	Grants []tokenstore.Status `json:"grants"`
	// NextCursor is null on the last page.
	NextCursor *string `json:"next_cursor"`
}

func (a api) listGrants(r *http.Request, _ []byte) (listResponse, error) {
	// r.URL.Query would drop a filter that it cannot parse, and every grant would be listed.
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return listResponse{}, errBadQuery
	}
	state := tokenstore.State(query.Get("state"))
	page, next, err := a.grants.List(r.Context(), state, query.Get("cursor"))
	if err != nil {
		return listResponse{}, err
	}
	response := listResponse{Grants: append([]tokenstore.Status{}, page...)}
	if next != "" {
		response.NextCursor = &next
	}
	return response, nil
}

func (a api) getGrant(r *http.Request, _ []byte) (tokenstore.Status, error) {
	return a.grants.Store.Status(r.Context(), r.PathValue("user"))
}

func (a api) putGrant(r *http.Request, body []byte) (tokenstore.Status, error) {
	return a.grants.PutJSON(r.Context(), r.PathValue("user"), body)
}

func (a api) refreshGrant(r *http.Request, _ []byte) (tokenstore.Status, error) {
	return a.grants.Refresh(r.Context(), r.PathValue("user"))
}

func (a api) createLink(r *http.Request, body []byte) (connect.Link, error) {
	var options LinkOptions
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&options)
	// An empty body gives io.EOF, and asks for the defaults.
	if err != nil && !errors.Is(err, io.EOF) {
		return connect.Link{}, errBadOptions
	}
	return a.grants.Connect(r.Context(), r.PathValue("user"), options)
}

func (a api) deleteGrant(w http.ResponseWriter, r *http.Request) {
	if err := a.grants.Delete(r.Context(), r.PathValue("user")); err != nil {
		writeError(w, err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

// requireToken passes on only the requests that have the admin token as their bearer token.
func requireToken(token func() secret.Value, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !token().Is(strings.TrimSpace(given)) || !strings.EqualFold(scheme, "Bearer") {
			writeError(w, errWrongToken)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// jsonHandler returns a handler that reads the request's body, calls handle, and responds with its result as JSON.
func jsonHandler[T any](handle route[T]) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := readBody(w, r)
		if err != nil {
			writeError(w, err)
			return
		}
		result, err := handle(r, body)
		if err != nil {
			writeError(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		// A failed write means that the client has gone.
		_ = json.NewEncoder(w).Encode(result)
	}
}

// readBody reads a body of at most MaxInput bytes.
func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxInput))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, errTooLarge
	}
	if err != nil {
		return nil, errBadBody
	}
	return body, nil
}

func writeError(w http.ResponseWriter, err error) {
	p := problem.From(err, errUnfinished)
	status := cmp.Or(statusOverrides[p.Code], p.Code.Status())
	p.WriteStatus(w, status)
}
