package console

import (
	"net/http"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/page"
	"harvest-proxy/internal/problem"
)

const kicker = "harvest-proxy console"

func titled(title string) string { return title + " · harvest-proxy" }

// writePage answers with one of the pages that the bar leads to.
func writePage(w http.ResponseWriter, status int, title string, content ...g.Node) {
	site.Write(w, status, titled(title), bar(title), html.Main(html.Class("wide"), html.H1(g.Text(title)), g.Group(content)))
}

// writeCard answers with a page that says or asks one thing, and leads back to the list.
func writeCard(w http.ResponseWriter, status int, title string, back view, content ...g.Node) {
	site.Write(w, status, titled(title), bar(""), page.Card(kicker, title, status != http.StatusOK,
		g.Group(content), html.P(html.Class("back"), html.A(html.Href(back.address("grants")), g.Text("Back to the grants")))))
}

func bar(current string) g.Node {
	link := func(title, path string) g.Node {
		return html.A(html.Href(Root+path), g.If(title == current, html.Aria("current", "page")), g.Text(title))
	}
	return html.Header(
		html.Strong(g.Text("harvest-proxy")),
		html.Nav(html.Aria("label", "Console"), link("Overview", ""), link("Grants", "grants")),
		html.Form(html.Method("post"), html.Action(Root+"sign-out"), html.Button(g.Text("Sign out"))),
	)
}

func paragraph(text string) g.Node { return html.P(g.Text(text)) }

// notice is a line that stands out. kind is "ok", "warning" or "problem".
func notice(kind string, content ...g.Node) g.Node {
	return html.P(html.Class("notice "+kind), html.Role("status"), g.Group(content))
}

func options[T ~string](chosen T, values []T, label func(T) string) g.Node {
	return g.Map(values, func(value T) g.Node {
		return html.Option(html.Value(string(value)), g.If(value == chosen, html.Selected()), g.Text(label(value)))
	})
}

var errUnfinished = problem.New(problem.StoreUnavailable, "That took too long. Try again.")

// explain returns a failure's status and its message, in words for a person who runs no commands.
func explain(err error) (status int, message string) {
	switch p := problem.From(err, errUnfinished); p.Code {
	case problem.NotConnected:
		return http.StatusNotFound, "No grant is stored for this user. Someone may have just deleted it."
	case problem.ReauthorizationRequired:
		return http.StatusConflict, "This grant has expired or was revoked. Send the person a connect link."
	default:
		return p.Code.Status(), p.Message
	}
}
