package console

import (
	"context"
	"net/http"
	"slices"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/tokenstore"
)

const (
	pageSize = 25
	// browseTimeout is how long a page waits for the index's first scan, before it shows what has been read so far.
	browseTimeout = time.Second
	// searchTimeout is longer, because a search that missed a grant would mislead.
	searchTimeout = 10 * time.Second
	// staleAfter is the age from which a page says how old its snapshot is.
	staleAfter = 2 * time.Second
)

// listPage is the page that lists and searches the grants.
type listPage struct {
	index *grantIndex
	store *tokenstore.Store
}

// A searchResult is one page of the grants that a view asks for.
type searchResult struct {
	// view is the one asked for, moved back to the last page if it was past that.
	view     view
	snapshot snapshot
	rows     []tokenstore.Status
	// total counts the matches on all pages.
	total int
}

func (p listPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v := viewOf(r)
	result, err := p.search(r.Context(), v)
	if err != nil {
		status, message := explain(err)
		p.write(w, r, status, notice("problem", g.Text("The grants cannot be listed. "+message)))
		return
	}
	p.write(w, r, http.StatusOK, result.render())
}

// write responds with the page's forms, and list below them.
func (p listPage) write(w http.ResponseWriter, r *http.Request, status int, list g.Node) {
	v := viewOf(r)
	outcome := p.outcomeNotice(r)
	forms := html.Div(html.Class("tools"), searchForm(v), connectForm(v))
	writePage(w, status, "Grants", outcome, forms, list)
}

// search finds the matching users in the index, which may be old, and then reads one page of their grants from Redis.
func (p listPage) search(ctx context.Context, v view) (searchResult, error) {
	if err := admin.CheckState(v.state); err != nil {
		return searchResult{}, err
	}
	timeout := searchTimeout
	if v.search == "" && v.state == anyState {
		timeout = browseTimeout
	}
	grants, err := p.index.snapshot(ctx, timeout)
	if err != nil {
		return searchResult{}, err
	}
	users := grants.search(v.search, v.state)

	// A user whose whole name was searched for comes first, and is found even if the grant is newer than the snapshot.
	exactMatch, err := lookUp(ctx, p.store, v.search, v.state)
	if err != nil {
		return searchResult{}, err
	}
	if exactMatch != nil {
		users = slices.DeleteFunc(users, func(user string) bool { return user == v.search })
		users = slices.Insert(users, 0, v.search)
	}

	lastPage := max(0, len(users)-1) / pageSize
	v.page = min(v.page, lastPage)
	start := v.page * pageSize
	end := min(start+pageSize, len(users))
	result := searchResult{view: v, snapshot: grants, total: len(users)}
	for _, user := range users[start:end] {
		status, err := lookUp(ctx, p.store, user, v.state)
		if err != nil {
			return searchResult{}, err
		}
		if status != nil {
			result.rows = append(result.rows, *status)
		}
	}
	return result, nil
}

// outcomeNotice reports the action that has led to this page, unless Redis contradicts it. For example, the
// page may be a reload after a deleted user has connected again.
func (p listPage) outcomeNotice(r *http.Request) g.Node {
	for _, outcome := range []string{outcomeRefreshed, outcomeDeleted} {
		user := r.URL.Query().Get(outcome)
		if !naming.ValidUser(user) {
			continue
		}
		status, err := lookUp(r.Context(), p.store, user, anyState)
		exists := status != nil
		shouldExist := outcome == outcomeRefreshed
		if err == nil && exists == shouldExist {
			return notice("ok", g.Textf("The grant of %s was %s.", user, outcome))
		}
	}
	return nil
}

func searchForm(v view) g.Node {
	states := append([]tokenstore.State{anyState}, admin.States...)
	return html.Form(html.Action(Root+"grants"), html.Role("search"),
		html.Div(html.Class("grow"),
			html.Label(html.For("q"), g.Text("Search")),
			html.Input(html.ID("q"), html.Name("q"), html.Type("search"), html.Value(v.search),
				html.Placeholder("User, name, e-mail or company")),
		),
		html.Div(
			html.Label(html.For("state"), g.Text("State")),
			html.Select(html.ID("state"), html.Name("state"), selectOptions(v.state, states, stateLabel)),
		),
		html.Button(html.Class("primary"), g.Text("Search")),
	)
}

func connectForm(v view) g.Node {
	return html.Form(html.Method("post"), html.Action(v.url("link")),
		html.Div(html.Class("grow"),
			html.Label(html.For("user"), g.Text("Connect a new user")),
			html.Input(html.ID("user"), html.Name("user"), html.Required(), html.AutoComplete("off"),
				html.Placeholder("User name")),
		),
		html.Button(g.Text("Get a connect link")),
	)
}

func (s searchResult) render() g.Node {
	var content g.Node
	switch {
	case len(s.rows) > 0:
		content = s.table()
	case len(s.snapshot.entries) == 0:
		content = emptyMessage(g.Text("Nobody is connected yet. Give a user name above to get the first connect link."))
	default:
		content = emptyMessage(g.Text("No grant matches. "), html.A(html.Href(Root+"grants"), g.Text("Show all")))
	}
	// A page has no rows if all of its grants have changed since the snapshot. The other pages may still have some.
	showPager := len(s.rows) > 0 || s.total > pageSize
	return g.Group{stalenessNotice(s.snapshot), content, g.If(showPager, s.pager())}
}

func (s searchResult) table() g.Node {
	var rows g.Group
	for _, status := range s.rows {
		rows = append(rows, grantRow(status, s.view))
	}
	return html.Table(html.Class("grants"),
		tableHead("User", "Harvest login", "State", "Token", "Actions"),
		html.TBody(rows),
	)
}

func (s searchResult) pager() g.Node {
	start := s.view.page * pageSize
	end := min(start+pageSize, s.total)
	return html.Nav(html.Class("pager"), html.Aria("label", "Pages"),
		html.Span(g.Textf("%s to %s of %s", formatNumber(start+1), formatNumber(end), formatCount(s.total, "grant"))),
		s.pageLink("Previous", "prev", s.view.page-1),
		s.pageLink("Next", "next", s.view.page+1),
	)
}

// pageLink returns a link to another page of the same search, or nothing if there is no such page.
func (s searchResult) pageLink(text, rel string, page int) g.Node {
	if page < 0 || page*pageSize >= s.total {
		return nil
	}
	target := s.view
	target.page = page
	return html.A(html.Class("button"), html.Rel(rel), html.Href(target.url("grants")), g.Text(text))
}

// stalenessNotice says how a snapshot may differ from what Redis holds. It returns nothing for a fresh, whole one.
func stalenessNotice(s snapshot) g.Node {
	if s.partial {
		const format = "The grants are still being read, and this covers the first %s. Reload the page in a moment."
		return notice("warning", g.Textf(format, formatNumber(len(s.entries))))
	}
	if time.Since(s.takenAt) > staleAfter {
		return html.P(html.Small(g.Text("The grants were counted "), relativeTime(s.takenAt), g.Text(".")))
	}
	return nil
}
