package console

import (
	"net/http"
	"sync"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/traffic/usage"
	"harvest-proxy/tokenstore"
)

// overviewPage is the first page. Its sections are read at the same time, and each can fail on its own,
// since the page is needed most when something is wrong.
type overviewPage struct {
	index  *grantIndex
	doctor *doctor.Doctor
	usage  usage.Report
}

func (p overviewPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var (
		wg            sync.WaitGroup
		redisHealth   doctor.Finding
		refreshHealth doctor.Finding
		quota         g.Node
	)
	wg.Go(func() { redisHealth, refreshHealth = p.doctor.Health(r.Context()) })
	wg.Go(func() { quota = p.readQuota(r) })
	grants, err := p.index.snapshot(r.Context(), browseTimeout)
	wg.Wait()

	counts := grants.countByState()
	states := unavailable("The grants")
	if err == nil {
		states = g.Group{stateTiles(counts), stalenessNotice(grants)}
	}
	// The doctor sees only what stops all refreshing, and not the failures of single grants.
	if failing := counts[tokenstore.RefreshFailing]; failing > 0 && refreshHealth.Level == doctor.OK {
		refreshHealth = doctor.Finding{
			Level:  doctor.Warning,
			Detail: "the last refresh of " + formatCount(failing, "grant") + " has failed",
			Fix:    "The proxy keeps trying. The list of grants gives the reason.",
		}
	}
	health := html.Dl(html.Class("health"), healthItem("Redis", redisHealth), healthItem("Refreshing", refreshHealth))
	writePage(w, http.StatusOK, "Overview",
		section("Grants by state", states),
		section("Health", health),
		section("Harvest's quota in the last hour", quota),
	)
}

func (p overviewPage) readQuota(r *http.Request) g.Node {
	series, err := p.usage.Series(r.Context())
	if err != nil {
		return unavailable("The use of the rate limit")
	}
	return quotaPanel(series, r.URL.Query().Get("account"), p.usage.Quota)
}

func section(title string, content g.Node) g.Node {
	return html.Section(html.H2(g.Text(title)), content)
}

func unavailable(what string) g.Node {
	return emptyMessage(g.Text(what + " cannot be read from Redis just now."))
}

// stateTiles shows how many grants are in each state, and links to their list.
func stateTiles(counts map[tokenstore.State]int) g.Node {
	var tiles g.Group
	for _, state := range admin.States {
		list := view{state: state}
		link := html.A(html.Href(list.url("grants")), g.If(counts[state] > 0, html.Class(string(state))),
			html.Strong(g.Text(formatNumber(counts[state]))),
			g.Text(" "+stateLabel(state)),
		)
		tiles = append(tiles, html.Li(link))
	}
	return html.Ul(html.Class("tiles"), tiles)
}

func healthItem(name string, finding doctor.Finding) g.Node {
	label := capitalize(string(finding.Level))
	if finding.Level == doctor.OK {
		label = "OK"
	}
	return html.Div(
		html.Dt(g.Text(name+" "), badge(string(finding.Level), label)),
		html.Dd(g.Text(capitalize(finding.Detail)+"."), smallText(finding.Fix)),
	)
}
