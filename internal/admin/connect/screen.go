package connect

import (
	_ "embed"
	"net/http"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin/page"
	"harvest-proxy/internal/harvest"
)

//go:embed page.js
var script string

// site sends no referrer, since its addresses hold secrets.
var site = page.Site{Script: script, ReferrerPolicy: "no-referrer"}

// A screen is the content of one page. Only status and title are required.
type screen struct {
	status int
	title  string
	text   string
	failed bool
	facts  []page.Fact
	form   g.Node
}

func writeScreen(w http.ResponseWriter, s screen) {
	if s.form != nil {
		// Browsers apply form-action to the redirects after a form too, and return_to may lead anywhere.
		site.SetHeaders(w.Header(), "")
	}
	card := page.Card("Connect to Harvest", s.title, s.failed,
		page.Facts(s.facts...),
		g.If(s.text != "", html.P(g.Text(s.text))),
		s.form,
	)
	site.Write(w, s.status, s.title, card)
}

// fragmentForm returns the form that page.js fills with the URL's fragment and submits. It also passes on a
// scope that came in the query.
func fragmentForm(scope string) g.Node {
	return g.Group{
		html.Form(html.ID("hand-over"), postToCallback(), hiddenInput("fragment", ""), hiddenInput("scope", scope)),
		html.NoScript(html.P(g.Text("This step needs JavaScript. Turn it on, and reload this page."))),
	}
}

// accountForm returns a form with a button for each account.
func accountForm(state string, accounts []harvest.Account) g.Node {
	return resumeForm(state, g.Map(accounts, accountButton))
}

func accountButton(account harvest.Account) g.Node {
	return html.Button(html.Name("account"), html.Value(account.ID),
		g.Text(account.Name+" "),
		html.Small(g.Text("Account "+account.ID)),
	)
}

func retryForm(state string) g.Node {
	return resumeForm(state, html.Button(g.Text("Try again")))
}

// resumeForm returns a form that resumes the attempt with this state, from its pending authorization.
func resumeForm(state string, buttons g.Node) g.Node {
	return html.Form(postToCallback(), hiddenInput("state", state), hiddenInput("resume", "1"), buttons)
}

// postToCallback returns a form's attributes. The action is relative, so that it works below any public URL.
func postToCallback() g.Node {
	return g.Group{html.Method("post"), html.Action("callback")}
}

func hiddenInput(name, value string) g.Node {
	return html.Input(html.Type("hidden"), html.Name(name), html.Value(value))
}
