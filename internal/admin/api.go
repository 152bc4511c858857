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

	"harvest-proxy/internal/connect"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/usage"
	"harvest-proxy/tokenstore"
)

var (
	errWrongToken = problem.New(problem.Forbidden, "The admin token is missing or wrong. Send Authorization: Bearer with the value of PROXY_ADMIN_TOKEN.")
	errTooLarge   = problem.New(problem.TooLarge, "The body is over 64 KiB. Send one grant at a time, or use `harvest-proxy grants import`.")
	errBadBody    = problem.New(problem.BadRequest, "The body broke off. Send the request again.")
	errBadOptions = problem.New(problem.BadRequest, `The body must be empty, or a JSON object with "flow", "return_to" or both.`)
	errBadQuery   = problem.New(problem.BadRequest, "The query is malformed. Escape each value, and put & between parameters.")
	errUnfinished = problem.New(problem.StoreUnavailable, "The request was not finished. Try again.")
)

// statuses differ from the proxy port's, where 401 is about the user's grant:
// here it is about the admin token.
var statuses = map[problem.Code]int{
	problem.Forbidden:               http.StatusUnauthorized,
	problem.NotConnected:            http.StatusNotFound,
	problem.ReauthorizationRequired: http.StatusConflict,
}

type page struct {
	Grants []tokenstore.Status `json:"grants"`
	// NextCursor is null on the last page.
	NextCursor *string `json:"next_cursor"`
}

type usagePage struct {
	Usage []usage.Row `json:"usage"`
}

// Handler serves the admin API to callers that have the token.
func Handler(g *Grants, report usage.Report, token func() secret.Value) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /admin/usage", route(func(r *http.Request, _ []byte) (usagePage, error) {
		rows, err := report.Rows(r.Context())
		return usagePage{rows}, err
	}))
	mux.Handle("GET /admin/grants", route(func(r *http.Request, _ []byte) (page, error) {
		// To pass over a filter that cannot be read would list every grant.
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return page{}, errBadQuery
		}
		grants, next, err := g.List(r.Context(), tokenstore.State(query.Get("state")), query.Get("cursor"))
		p := page{Grants: append([]tokenstore.Status{}, grants...)}
		if next != "" {
			p.NextCursor = &next
		}
		return p, err
	}))
	mux.Handle("GET /admin/grants/{user}", route(func(r *http.Request, _ []byte) (tokenstore.Status, error) {
		return g.Store.Status(r.Context(), r.PathValue("user"))
	}))
	mux.Handle("PUT /admin/grants/{user}", route(func(r *http.Request, body []byte) (tokenstore.Status, error) {
		return g.PutJSON(r.Context(), r.PathValue("user"), body)
	}))
	mux.Handle("POST /admin/grants/{user}/refresh", route(func(r *http.Request, _ []byte) (tokenstore.Status, error) {
		return g.Refresh(r.Context(), r.PathValue("user"))
	}))
	mux.Handle("POST /admin/grants/{user}/connect", route(func(r *http.Request, body []byte) (connect.Link, error) {
		var options LinkOptions
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&options); err != nil && !errors.Is(err, io.EOF) {
			return connect.Link{}, errBadOptions
		}
		return g.Connect(r.Context(), r.PathValue("user"), options)
	}))
	mux.HandleFunc("DELETE /admin/grants/{user}", func(w http.ResponseWriter, r *http.Request) {
		if err := g.Delete(r.Context(), r.PathValue("user")); err != nil {
			fail(w, err)
		} else {
			w.WriteHeader(http.StatusNoContent)
		}
	})
	return requireToken(token, mux)
}

func requireToken(token func() secret.Value, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !token().Is(strings.TrimSpace(given)) || !strings.EqualFold(scheme, "Bearer") {
			fail(w, errWrongToken)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// route makes a handler that reads a bounded body and answers with JSON.
func route[T any](answer func(r *http.Request, body []byte) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxInput))
		var result T
		if _, over := errors.AsType[*http.MaxBytesError](err); over {
			err = errTooLarge
		} else if err != nil {
			err = errBadBody
		} else {
			result, err = answer(r, body)
		}
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		// A failed write means that the caller has gone.
		_ = json.NewEncoder(w).Encode(result)
	}
}

func fail(w http.ResponseWriter, err error) {
	p := problem.From(err, errUnfinished)
	p.WriteStatus(w, cmp.Or(statuses[p.Code], p.Code.Status()))
}
