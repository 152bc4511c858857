package console

import (
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/tokenstore"
)

// grantRow returns the table row of one grant, with actions that lead back to v.
func grantRow(s tokenstore.Status, v view) g.Node {
	return html.Tr(
		html.Th(html.Scope("row"), g.Text(s.User)),
		html.Td(loginCell(s)),
		html.Td(badge(string(s.State), stateLabel(s.State)), smallText(capitalize(orEmpty(s.LastError)))),
		html.Td(html.Class("token"), tokenCell(s)),
		html.Td(actionsCell(s.User, v)),
	)
}

// loginCell says whose the grant is at Harvest.
func loginCell(s tokenstore.Status) g.Node {
	company := orEmpty(s.Company)
	if company == "" && s.AccountID != nil {
		company = "Account " + *s.AccountID
	}
	if s.Name == nil && s.Email == nil {
		return g.Group{smallText("Login not known"), smallText(company)}
	}
	return g.Group{g.Text(orEmpty(s.Name)), smallText(orEmpty(s.Email)), smallText(company)}
}

// tokenCell says when the access token expires, and when it was last refreshed.
func tokenCell(s tokenstore.Status) g.Node {
	var cell g.Group
	switch {
	case s.State == tokenstore.Unreadable:
		// Nothing is known of its token.
	case s.ExpiresAt == nil:
		cell = g.Group{g.Text("No known expiry")}
	case time.Now().Before(*s.ExpiresAt):
		cell = g.Group{g.Text("Expires "), relativeTime(*s.ExpiresAt)}
	default:
		cell = g.Group{g.Text("Expired "), relativeTime(*s.ExpiresAt)}
	}
	if s.LastRefresh != nil {
		cell = append(cell, html.Small(g.Text("Refreshed "), relativeTime(*s.LastRefresh)))
	}
	return cell
}

func actionsCell(user string, v view) g.Node {
	// Every row has the same buttons, so a screen reader is also told whose they are.
	label := func(text string) g.Node {
		return g.Group{html.Aria("label", text+": "+user), g.Text(text)}
	}
	return html.Form(html.Class("actions"), html.Method("post"), html.Action(v.urlWith("link", "user", user)),
		html.Button(label("Get a connect link")),
		html.Button(html.FormAction(v.urlWith("refresh", "user", user)), label("Refresh now")),
		html.A(html.Class("button danger"), html.Href(v.urlWith("delete", "user", user)), label("Delete")),
	)
}
