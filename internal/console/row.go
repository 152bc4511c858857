package console

import (
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/tokenstore"
)

// row shows one grant, with actions that come back to v.
func (v view) row(s tokenstore.Status) g.Node {
	action := func(text string) g.Node { return g.Group{html.Aria("label", text+": "+s.User), g.Text(text)} }
	return html.Tr(
		html.Th(html.Scope("row"), g.Text(s.User)),
		html.Td(login(s)),
		html.Td(html.Span(html.Class("badge "+string(s.State)), g.Text(stateLabel(s.State))), aside(capitalized(orEmpty(s.LastError)))),
		html.Td(html.Class("token"), tokenLife(s)),
		html.Td(html.Form(html.Class("actions"), html.Method("post"), html.Action(v.address("link", "user", s.User)),
			html.Button(action("Get a connect link")),
			html.Button(html.FormAction(v.address("refresh", "user", s.User)), action("Refresh now")),
			html.A(html.Class("button danger"), html.Href(v.address("delete", "user", s.User)), action("Delete")),
		)),
	)
}

func aside(text string) g.Node { return g.If(text != "", html.Small(g.Text(text))) }

func login(s tokenstore.Status) g.Node {
	company := orEmpty(s.Company)
	if company == "" && s.AccountID != nil {
		company = "Account " + *s.AccountID
	}
	if s.Name == nil && s.Email == nil {
		return g.Group{aside("Login not known"), aside(company)}
	}
	return g.Group{g.Text(orEmpty(s.Name)), aside(orEmpty(s.Email)), aside(company)}
}

func tokenLife(s tokenstore.Status) g.Node {
	var life g.Group
	switch {
	case s.State == tokenstore.Unreadable:
	case s.ExpiresAt == nil:
		life = g.Group{g.Text("No known expiry")}
	case time.Now().Before(*s.ExpiresAt):
		life = g.Group{g.Text("Expires "), moment(*s.ExpiresAt)}
	default:
		life = g.Group{g.Text("Expired "), moment(*s.ExpiresAt)}
	}
	if s.LastRefresh != nil {
		life = append(life, html.Small(g.Text("Refreshed "), moment(*s.LastRefresh)))
	}
	return life
}
