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

// A Site is a set of pages. Its style and script are the only ones that a browser will apply.
type Site struct {
	// Style adds to the shared one. It and Script may be empty.
	Style, Script string
	// Referrers is the Referrer-Policy.
	Referrers string
}

// Protect sets the headers that every answer needs. formAction is where forms
// may lead, as a content security policy says it, or "" for anywhere.
func (s Site) Protect(h http.Header, formAction string) {
	policy := "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; style-src " + hashOf(sharedStyle+s.Style)
	if s.Script != "" {
		policy += "; script-src " + hashOf(s.Script)
	}
	if formAction != "" {
		policy += "; form-action " + formAction
	}
	h.Set("Content-Security-Policy", policy)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", s.Referrers)
	h.Set("X-Content-Type-Options", "nosniff")
}

func hashOf(source string) string {
	sum := sha256.Sum256([]byte(source))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// Write answers with a whole page.
func (s Site) Write(w http.ResponseWriter, status int, title string, body ...g.Node) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	// A failed write means that the browser has gone.
	_ = html.Doctype(html.HTML(html.Lang("en"),
		html.Head(
			html.Meta(html.Charset("utf-8")),
			html.Meta(html.Name("viewport"), html.Content("width=device-width, initial-scale=1")),
			html.TitleEl(g.Text(title)),
			html.StyleEl(g.Raw(sharedStyle+s.Style)),
		),
		html.Body(g.Group(body), g.If(s.Script != "", html.Script(g.Raw(s.Script)))),
	)).Render(w)
}

// Card is the main part of a page that says or asks one thing.
func Card(kicker, title string, failed bool, content ...g.Node) g.Node {
	return html.Main(g.If(failed, html.Class("failed")), html.P(html.Class("kicker"), g.Text(kicker)), html.H1(g.Text(title)), g.Group(content))
}

// A Fact is a name and its value. One with no value is not shown.
type Fact struct{ Name, Value string }

// Facts lists them.
func Facts(facts ...Fact) g.Node {
	return g.If(len(facts) > 0, html.Dl(g.Map(facts, func(f Fact) g.Node {
		return g.If(f.Value != "", g.Group{html.Dt(g.Text(f.Name)), html.Dd(g.Text(f.Value))})
	})))
}
