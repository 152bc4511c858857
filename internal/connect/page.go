package connect

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"net/http"

	"harvest-proxy/internal/harvest"
)

var (
	//go:embed pages/page.css
	style string
	//go:embed pages/page.js
	script string
)

// The forms that a page can have.
const (
	handOverForm = "hand-over"
	accountForm  = "account"
	retryForm    = "retry"
)

// A page is what a person is shown.
type page struct {
	Status      int
	Title, Text string
	Failed      bool
	Facts       []fact

	// Form is one of the forms, or empty. The rest is what it holds.
	Form         string
	State, Scope string
	Accounts     []harvest.Account
}

// A fact with no value is not shown.
type fact struct{ Name, Value string }

func (p page) write(w http.ResponseWriter) {
	protect(w.Header(), p.Form != "")
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(p.Status)
	// A failed write means that the browser has gone.
	_ = p.markup().Render(w)
}

// protect keeps a page, and the secrets in its address, to itself.
func protect(h http.Header, hasForm bool) {
	policy := "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; style-src " + hashOf(style) + "; script-src " + hashOf(script)
	// Browsers hold the redirects after a form to form-action too, and return_to may lead anywhere.
	if !hasForm {
		policy += "; form-action 'none'"
	}
	h.Set("Content-Security-Policy", policy)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
}

func hashOf(source string) string {
	sum := sha256.Sum256([]byte(source))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
