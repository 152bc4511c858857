package console

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
	"harvest-proxy/tokenstore"
)

const (
	pageSize = 25
	// How long a page waits for the first scan. A search that missed something would mislead, so it waits longer.
	browsePatience, searchPatience = time.Second, 10 * time.Second
)

// grantList is the page of grants.
type grantList struct {
	directory *directory
	store     *tokenstore.Store
}

// A result is one page of the grants that a view asks for.
type result struct {
	view
	listing listing
	rows    []tokenstore.Status
	// total counts those on all pages.
	total int
}

func (l grantList) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v := viewOf(r)
	found, err := l.find(r.Context(), v)
	write := func(status int, list g.Node) {
		writePage(w, status, "Grants", l.doneNotice(r), html.Div(html.Class("tools"), searchForm(v), connectForm(v)), list)
	}
	if err != nil {
		status, message := explain(err)
		write(status, notice("problem", g.Text("The grants cannot be listed. "+message)))
		return
	}
	write(http.StatusOK, found.markup())
}

func (l grantList) find(ctx context.Context, v view) (found result, err error) {
	if err := admin.CheckState(v.state); err != nil {
		return found, err
	}
	patience := searchPatience
	if v.search == "" && v.state == "" {
		patience = browsePatience
	}
	if found.listing, err = l.directory.listing(ctx, patience); err != nil {
		return found, err
	}
	users := found.listing.find(v.search, v.state)
	// A whole name comes first, and is found even if its grant is newer than the listing.
	if _, there, err := read(ctx, l.store, v.search, v.state); err != nil {
		return found, err
	} else if there {
		users = slices.Insert(slices.DeleteFunc(users, func(user string) bool { return user == v.search }), 0, v.search)
	}
	v.page = min(v.page, max(0, len(users)-1)/pageSize)
	found.view, found.total = v, len(users)
	for _, user := range users[v.page*pageSize : min(len(users), (v.page+1)*pageSize)] {
		if status, there, err := read(ctx, l.store, user, v.state); err != nil {
			return found, err
		} else if there {
			found.rows = append(found.rows, status)
		}
	}
	return found, nil
}

// read returns user's grant as it is now, and reports whether it is there and in state, if that is given.
func read(ctx context.Context, store *tokenstore.Store, user string, state tokenstore.State) (_ tokenstore.Status, there bool, _ error) {
	status, err := statusOf(ctx, store, user)
	if problem.Is(err, problem.NotConnected) || problem.Is(err, problem.InvalidUser) {
		return status, false, nil
	}
	return status, err == nil && (state == "" || status.State == state), err
}

// statusOf is Store.Status, except that an unreadable record has a status, as in a list.
func statusOf(ctx context.Context, store *tokenstore.Store, user string) (tokenstore.Status, error) {
	status, err := store.Status(ctx, user)
	if problem.Is(err, problem.GrantUnreadable) {
		return tokenstore.Status{User: user, State: tokenstore.Unreadable, LastError: new(err.Error())}, nil
	}
	return status, err
}

// doneNotice tells of the action that has led to this page, unless Redis says otherwise. The
// page may be a reload, after the person has connected again.
func (l grantList) doneNotice(r *http.Request) g.Node {
	for _, done := range []string{refreshed, deleted} {
		user := r.URL.Query().Get(done)
		if !username.Valid(user) {
			continue
		}
		if _, there, err := read(r.Context(), l.store, user, ""); err == nil && there == (done == refreshed) {
			return notice("ok", g.Textf("The grant of %s was %s.", user, done))
		}
	}
	return nil
}

func searchForm(v view) g.Node {
	return html.Form(html.Action(Root+"grants"), html.Role("search"),
		html.Div(html.Class("grow"), html.Label(html.For("q"), g.Text("Search")),
			html.Input(html.ID("q"), html.Name("q"), html.Type("search"), html.Value(v.search), html.Placeholder("User, name, e-mail or company"))),
		html.Div(html.Label(html.For("state"), g.Text("State")),
			html.Select(html.ID("state"), html.Name("state"), options(v.state, append([]tokenstore.State{""}, admin.States...), stateLabel))),
		html.Button(html.Class("primary"), g.Text("Search")),
	)
}

func connectForm(v view) g.Node {
	return html.Form(html.Method("post"), html.Action(v.address("link")),
		html.Div(html.Class("grow"), html.Label(html.For("user"), g.Text("Connect a new user")),
			html.Input(html.ID("user"), html.Name("user"), html.Required(), html.AutoComplete("off"), html.Placeholder("User name"))),
		html.Button(g.Text("Get a connect link")),
	)
}

func (found result) markup() g.Node {
	var content g.Node
	switch {
	case len(found.rows) > 0:
		content = html.Table(html.Class("grants"),
			html.THead(html.Tr(g.Map([]string{"User", "Harvest login", "State", "Token", "Actions"}, columnHeading))),
			html.TBody(g.Map(found.rows, found.row)))
	case len(found.listing.entries) == 0:
		content = html.P(html.Class("empty"), g.Text("Nobody is connected yet. Give a user name above to get the first connect link."))
	default:
		content = html.P(html.Class("empty"), g.Text("No grant matches. "), html.A(html.Href(Root+"grants"), g.Text("Show all")))
	}
	return g.Group{found.listing.caveat(), content, g.If(len(found.rows) > 0 || found.total > pageSize, found.pager())}
}

func columnHeading(text string) g.Node { return html.Th(html.Scope("col"), g.Text(text)) }

func (found result) pager() g.Node {
	step := func(text, rel string, by int) g.Node {
		to := found.view
		to.page += by
		return g.If(to.page >= 0 && to.page*pageSize < found.total, html.A(html.Class("button"), html.Rel(rel), html.Href(to.address("grants")), g.Text(text)))
	}
	first := found.page * pageSize
	return html.Nav(html.Class("pager"), html.Aria("label", "Pages"),
		html.Span(g.Text(fmt.Sprint(number(first+1), " to ", number(min(found.total, first+pageSize)), " of ", counted(found.total, "grant")))),
		step("Previous", "prev", -1), step("Next", "next", 1))
}

// caveat says how a listing may differ from what Redis holds.
func (l listing) caveat() g.Node {
	if l.partial {
		return notice("warning", g.Textf("The grants are still being read, and this covers the first %s. Reload the page in a moment.", number(len(l.entries))))
	}
	return g.If(time.Since(l.at) > 2*time.Second, html.P(html.Small(g.Text("The grants were counted "), moment(l.at), g.Text("."))))
}
