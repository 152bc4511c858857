package connect

import (
	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/harvest"
)

// markup escapes every text and attribute; only the embedded files go in raw.
// html/template would do too, but it calls methods by name, so the linker would
// keep every method of every library: megabytes more in each pod.
func (p page) markup() g.Node {
	return html.Doctype(html.HTML(html.Lang("en"),
		html.Head(
			html.Meta(html.Charset("utf-8")),
			html.Meta(html.Name("viewport"), html.Content("width=device-width, initial-scale=1")),
			html.TitleEl(g.Text(p.Title)),
			html.StyleEl(g.Raw(style)),
		),
		html.Body(
			html.Main(g.If(p.Failed, html.Class("failed")),
				html.P(html.Class("kicker"), g.Text("Connect to Harvest")),
				html.H1(g.Text(p.Title)),
				g.If(len(p.Facts) > 0, html.Dl(g.Map(p.Facts, fact.markup))),
				g.If(p.Text != "", html.P(g.Text(p.Text))),
				p.form(),
			),
			html.Script(g.Raw(script)),
		),
	))
}

func (f fact) markup() g.Node {
	return g.If(f.Value != "", g.Group{html.Dt(g.Text(f.Name)), html.Dd(g.Text(f.Value))})
}

func (p page) form() g.Node {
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
