package connect

import (
	_ "embed"
	"net/http"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/page"
)

//go:embed page.js
var script string

// site sends no referrer, since its addresses hold secrets.
var site = page.Site{Script: script, Referrers: "no-referrer"}

// The forms that a screen can have.
const (
	handOverForm = "hand-over"
	accountForm  = "account"
	retryForm    = "retry"
)

// A screen is what a person is shown.
type screen struct {
	Status      int
	Title, Text string
	Failed      bool
	Facts       []page.Fact

	// Form is one of the forms, or empty. The rest is what it holds.
	Form         string
	State, Scope string
	Accounts     []harvest.Account
}

func (p screen) write(w http.ResponseWriter) {
	if p.Form != "" {
		// Browsers hold the redirects after a form to form-action too, and return_to may lead anywhere.
		site.Protect(w.Header(), "")
	}
	site.Write(w, p.Status, p.Title,
		page.Card("Connect to Harvest", p.Title, p.Failed, page.Facts(p.Facts...), g.If(p.Text != "", html.P(g.Text(p.Text))), p.form()))
}

func (p screen) form() g.Node {
	post := g.Group{html.Method("post"), html.Action("callback")}
	resume := g.Group{hidden("state", p.State), hidden("resume", "1")}
	switch p.Form {
	case handOverForm:
		return g.Group{
			html.Form(html.ID("hand-over"), post, hidden("fragment", ""), hidden("scope", p.Scope)),
			html.NoScript(html.P(g.Text("This step needs JavaScript. Turn it on, and reload this page."))),
		}
	case accountForm:
		return html.Form(post, resume, g.Map(p.Accounts, accountButton))
	case retryForm:
		return html.Form(post, resume, html.Button(g.Text("Try again")))
	}
	return nil
}

func hidden(name, value string) g.Node {
	return html.Input(html.Type("hidden"), html.Name(name), html.Value(value))
}

func accountButton(a harvest.Account) g.Node {
	return html.Button(html.Name("account"), html.Value(a.ID), g.Text(a.Name+" "), html.Small(g.Text("Account "+a.ID)))
}
