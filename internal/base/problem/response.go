package problem

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"
)

// A response says how a code is reported over HTTP.
type response struct {
	status int
	// errorType is the proxy error type from RFC 9209, for the Proxy-Status header.
	errorType string
}

var responses = map[Code]response{
	UserRequired:            {http.StatusBadRequest, "http_request_error"},
	InvalidUser:             {http.StatusBadRequest, "http_request_error"},
	AmbiguousUser:           {http.StatusBadRequest, "http_request_error"},
	AccountRequired:         {http.StatusBadRequest, "http_request_error"},
	BadRequest:              {http.StatusBadRequest, "http_request_error"},
	Unauthenticated:         {http.StatusUnauthorized, "http_request_denied"},
	NotConnected:            {http.StatusUnauthorized, "http_request_denied"},
	ReauthorizationRequired: {http.StatusUnauthorized, "http_request_denied"},
	Forbidden:               {http.StatusForbidden, "http_request_denied"},
	AccountChanged:          {http.StatusConflict, "http_request_denied"},
	TooLarge:                {http.StatusRequestEntityTooLarge, "http_request_error"},
	RateLimited:             {http.StatusTooManyRequests, "http_request_denied"},
	GrantUnreadable:         {http.StatusInternalServerError, "proxy_internal_error"},
	RefreshFailed:           {http.StatusBadGateway, "proxy_internal_response"},
	UpstreamUnreachable:     {http.StatusBadGateway, "destination_unavailable"},
	StoreUnavailable:        {http.StatusServiceUnavailable, "proxy_internal_error"},
	Overloaded:              {http.StatusServiceUnavailable, "proxy_internal_response"},
	UpstreamTimeout:         {http.StatusGatewayTimeout, "http_response_timeout"},
}

// Codes returns every code, sorted.
func Codes() []Code { return slices.Sorted(maps.Keys(responses)) }

// Status returns the code's HTTP status, or zero for an unknown code.
func (c Code) Status() int { return responses[c].status }

// Write sends e as the response to a request.
func (e *Error) Write(w http.ResponseWriter) { e.WriteStatus(w, e.Code.Status()) }

// WriteStatus is Write with another status than the code's own.
func (e *Error) WriteStatus(w http.ResponseWriter, status int) {
	body := e.Render(w.Header())
	if status == http.StatusUnauthorized {
		// HTTP requires this header with a 401, and some clients throw without it.
		w.Header().Set("WWW-Authenticate", `Bearer realm="harvest-proxy"`)
	}
	// With a length, the response is complete for the client even if the handler goes on.
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	// A failed write means that the client has gone: nobody is left to tell.
	_, _ = w.Write(body)
}

// Render sets e's headers in h, and returns its body.
func (e *Error) Render(h http.Header) []byte {
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Proxy-Status", "harvest-proxy; error="+responses[e.Code].errorType+`; details="`+string(e.Code)+`"`)
	status := e.Code.Status()
	temporary := status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable
	if temporary || e.RetryAfter > 0 {
		seconds := (e.RetryAfter + time.Second - 1) / time.Second
		h.Set("Retry-After", strconv.Itoa(max(1, int(seconds))))
	}
	// Two strings cannot make it fail.
	body, _ := json.Marshal(struct {
		Error   Code   `json:"error"`
		Message string `json:"message"`
	}{Error: e.Code, Message: e.Message})
	return append(body, '\n')
}
