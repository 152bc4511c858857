// Package page gives the proxy's web pages one look, and one strict set of headers.
//
// Pages are built with gomponents, which escapes every text and attribute. html/template
// would too, but it calls methods by name, so the linker would keep every method of
// every library: megabytes more in each pod.
package page

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"net/http"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"
)

//go:embed page.css
var sharedStyle string

// A Site is a set of pages that share a style and a script. Both are written into each page, and the
// Content-Security-Policy names them by their hashes, so a browser applies no others.
type Site struct {
	// Style is CSS that is added to the shared style. It may be empty.
	Style string
	// Script is JavaScript that runs at the end of each page. It may be empty.
	Script         string
	ReferrerPolicy string
}

// SetHeaders sets the security headers that every response needs. formAction is the policy's form-action
// directive, which says where forms may lead. If it is empty, they may lead anywhere.
func (s Site) SetHeaders(h http.Header, formAction string) {
	policy := "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; style-src " + hashSource(sharedStyle+s.Style)
	if s.Script != "" {
		policy += "; script-src " + hashSource(s.Script)
	}
	if formAction != "" {
		policy += "; form-action " + formAction
	}
	h.Set("Content-Security-Policy", policy)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", s.ReferrerPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
}

// hashSource returns the expression by which a policy allows exactly this inline style or script.
func hashSource(code string) string {
	sum := sha256.Sum256([]byte(code))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// Write responds with a whole page. Call SetHeaders first.
func (s Site) Write(w http.ResponseWriter, status int, title string, body ...g.Node) {
	document := html.Doctype(html.HTML(html.Lang("en"),
		html.Head(
			html.Meta(html.Charset("utf-8")),
			html.Meta(html.Name("viewport"), html.Content("width=device-width, initial-scale=1")),
			html.TitleEl(g.Text(title)),
			html.StyleEl(g.Raw(sharedStyle+s.Style)),
		),
		html.Body(
			g.Group(body),
			g.If(s.Script != "", html.Script(g.Raw(s.Script))),
		),
	))
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	// A failed write means that the browser has gone.
	_ = document.Render(w)
}

// Card returns the main part of a page that says or asks one thing. siteName is a small line above the title.
func Card(siteName, title string, failed bool, content ...g.Node) g.Node {
	return html.Main(
		g.If(failed, html.Class("failed")),
		html.P(html.Class("kicker"), g.Text(siteName)),
		html.H1(g.Text(title)),
		g.Group(content),
	)
}

// A Fact is a name and its value.
type Fact struct{ Name, Value string }

// Facts returns a description list of the facts that have a value.
func Facts(facts ...Fact) g.Node {
	if len(facts) == 0 {
		return nil
	}
	var items g.Group
	for _, fact := range facts {
		if fact.Value != "" {
			items = append(items, html.Dt(g.Text(fact.Name)), html.Dd(g.Text(fact.Value)))
		}
	}
	return html.Dl(items)
}
