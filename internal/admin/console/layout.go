package console

import (
	"net/http"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin/page"
	"harvest-proxy/internal/base/problem"
)

const siteName = "harvest-proxy console"

func windowTitle(title string) string { return title + " · harvest-proxy" }

// writePage responds with one of the pages that the navigation bar leads to.
func writePage(w http.ResponseWriter, status int, title string, content ...g.Node) {
	main := html.Main(html.Class("wide"), html.H1(g.Text(title)), g.Group(content))
	site.Write(w, status, windowTitle(title), navigationBar(title), main)
}

// writeCard responds with a page that says or asks one thing, and links back to the list.
func writeCard(w http.ResponseWriter, status int, title string, back view, content ...g.Node) {
	failed := status != http.StatusOK
	card := page.Card(siteName, title, failed,
		g.Group(content),
		html.P(html.Class("back"), html.A(html.Href(back.url("grants")), g.Text("Back to the grants"))),
	)
	site.Write(w, status, windowTitle(title), navigationBar(""), card)
}

// navigationBar returns the top of a page, in which the link that has currentTitle is marked.
func navigationBar(currentTitle string) g.Node {
	link := func(title, path string) g.Node {
		return html.A(html.Href(Root+path), g.If(title == currentTitle, html.Aria("current", "page")), g.Text(title))
	}
	return html.Header(
		html.Strong(g.Text("harvest-proxy")),
		html.Nav(html.Aria("label", "Console"), link("Overview", ""), link("Grants", "grants")),
		html.Form(html.Method("post"), html.Action(Root+"sign-out"), html.Button(g.Text("Sign out"))),
	)
}

func paragraph(text string) g.Node { return html.P(g.Text(text)) }

// smallText returns nothing if text is empty.
func smallText(text string) g.Node { return g.If(text != "", html.Small(g.Text(text))) }

// emptyMessage takes the place of a table or a chart that has nothing to show.
func emptyMessage(content ...g.Node) g.Node { return html.P(html.Class("empty"), g.Group(content)) }

// notice returns a line that stands out. kind is "ok", "warning" or "problem".
func notice(kind string, content ...g.Node) g.Node {
	return html.P(html.Class("notice "+kind), html.Role("status"), g.Group(content))
}

// badge returns a label in the colour that the style has for kind, which is a grant's state or a finding's level.
func badge(kind, label string) g.Node { return html.Span(html.Class("badge "+kind), g.Text(label)) }

func tableHead(headings ...string) g.Node {
	var cells g.Group
	for _, heading := range headings {
		cells = append(cells, html.Th(html.Scope("col"), g.Text(heading)))
	}
	return html.THead(html.Tr(cells))
}

// selectOptions returns the options of a select element.
func selectOptions[T ~string](selected T, values []T, label func(T) string) g.Node {
	return g.Map(values, func(value T) g.Node {
		return html.Option(html.Value(string(value)), g.If(value == selected, html.Selected()), g.Text(label(value)))
	})
}

var errUnfinished = problem.New(problem.StoreUnavailable, "That took too long. Try again.")

// explain returns a failure's HTTP status, and its message in words for a person who runs no commands.
func explain(err error) (status int, message string) {
	p := problem.From(err, errUnfinished)
	switch p.Code {
	case problem.NotConnected:
		return http.StatusNotFound, "No grant is stored for this user. Someone may have just deleted it."
	case problem.ReauthorizationRequired:
		return http.StatusConflict, "This grant has expired or was revoked. Send the person a connect link."
	default:
		return p.Code.Status(), p.Message
	}
}
