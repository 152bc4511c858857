package console

import (
	"net/http"
	"sync"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/doctor"
	"harvest-proxy/internal/usage"
	"harvest-proxy/tokenstore"
)

// overview is the first page. Each part fails on its own, since the page is needed most when something is wrong.
type overview struct {
	directory *directory
	doctor    *doctor.Doctor
	usage     usage.Report
}

func (o overview) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var asking sync.WaitGroup
	var ofRedis, ofRefreshing doctor.Finding
	states, quota := unavailable("The grants"), unavailable("The use of the rate limit")
	asking.Go(func() { ofRedis, ofRefreshing = o.doctor.Health(r.Context()) })
	asking.Go(func() {
		if all, err := o.usage.Series(r.Context()); err == nil {
			quota = quotaOf(all, r.URL.Query().Get("account"), o.usage.Quota)
		}
	})
	grants, err := o.directory.listing(r.Context(), browsePatience)
	counts := grants.counts()
	if err == nil {
		states = g.Group{html.Ul(html.Class("tiles"), g.Map(admin.States, func(state tokenstore.State) g.Node { return tile(state, counts[state]) })), grants.caveat()}
	}
	asking.Wait()
	if failing := counts[tokenstore.RefreshFailing]; failing > 0 && ofRefreshing.Level == doctor.OK {
		ofRefreshing = doctor.Finding{
			Level: doctor.Warning, Detail: "the last refresh of " + counted(failing, "grant") + " has failed",
			Fix: "The proxy keeps trying. The list of grants gives the reason.",
		}
	}
	writePage(w, http.StatusOK, "Overview",
		section("Grants by state", states),
		section("Health", html.Dl(html.Class("health"), health("Redis", ofRedis), health("Refreshing", ofRefreshing))),
		section("Harvest's quota in the last hour", quota),
	)
}

func section(title string, content g.Node) g.Node {
	return html.Section(html.H2(g.Text(title)), content)
}

func unavailable(what string) g.Node {
	return html.P(html.Class("empty"), g.Text(what+" cannot be read from Redis just now."))
}

func tile(state tokenstore.State, count int) g.Node {
	return html.Li(html.A(html.Href(view{state: state}.address("grants")), g.If(count > 0, html.Class(string(state))),
		html.Strong(g.Text(number(count))), g.Text(" "+stateLabel(state))))
}

func health(name string, f doctor.Finding) g.Node {
	label := capitalized(string(f.Level))
	if f.Level == doctor.OK {
		label = "OK"
	}
	return html.Div(
		html.Dt(g.Text(name+" "), html.Span(html.Class("badge "+string(f.Level)), g.Text(label))),
		html.Dd(g.Text(capitalized(f.Detail)+"."), aside(f.Fix)))
}
