package console

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/usage"
)

const (
	// mostCallers is how many colours the style has. The last is shared if there are more callers.
	mostCallers  = 6
	mostAccounts = 50
)

// quotaOf shows one account's use: that of the wanted one if it has any, or else of the busiest.
// quota is the calls that an account may make in the hour, or zero for any number.
func quotaOf(all []*usage.Series, wanted string, quota float64) g.Node {
	calls := map[string]int64{}
	for _, s := range all {
		calls[s.Account] += s.Calls
	}
	if len(calls) == 0 {
		return html.P(html.Class("empty"), g.Text("No calls were made in the last hour."))
	}
	accounts := slices.SortedFunc(maps.Keys(calls), func(a, b string) int { return cmp.Or(cmp.Compare(calls[b], calls[a]), cmp.Compare(a, b)) })
	if accounts = accounts[:min(len(accounts), mostAccounts)]; !slices.Contains(accounts, wanted) {
		wanted = accounts[0]
	}
	c := newChart(slices.DeleteFunc(all, func(s *usage.Series) bool { return s.Account != wanted }), quota)
	summary := accountLabel(wanted) + " had " + counted(int(calls[wanted]), "call") + ". No rate limit is set."
	if quota > 0 {
		summary = fmt.Sprintf("%s has used %s of its quota, which is %s a minute.", accountLabel(wanted), c.share(calls[wanted]), counted(c.limit(), "call"))
	}
	return g.Group{
		html.Div(html.Class("tools"), paragraph(summary), g.If(len(accounts) > 1, html.Form(html.Action(Root),
			html.Select(html.Name("account"), html.Aria("label", "Account"), options(wanted, accounts, accountLabel)), html.Button(g.Text("Show"))))),
		html.Div(html.Class("quota"), c.plot(), c.legend()),
	}
}

func accountLabel(account string) string {
	if user, is := strings.CutPrefix(account, "user:"); is {
		return "The account of " + user
	}
	return "Account " + account
}

// A chart is one account's calls in each minute, stacked by caller.
type chart struct {
	callers []*usage.Series
	quota   float64
}

// newChart takes the busiest caller first.
func newChart(callers []*usage.Series, quota float64) chart {
	if len(callers) > mostCallers {
		rest := &usage.Series{Row: usage.Row{Caller: counted(len(callers)-mostCallers+1, "other caller")}}
		for _, s := range callers[mostCallers-1:] {
			rest.Calls, rest.Refusals = rest.Calls+s.Calls, rest.Refusals+s.Refusals
			for minute, calls := range s.ByMinute {
				rest.ByMinute[minute] += calls
			}
		}
		callers = append(callers[:mostCallers-1], rest)
	}
	return chart{callers, quota}
}

// limit is the quota of one minute.
func (c chart) limit() int { return int(math.Round(c.quota / float64(usage.Minutes))) }

func (c chart) share(calls int64) string {
	if c.quota == 0 {
		return "–"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(calls)/c.quota)
}

func colour(place int) string { return "caller" + strconv.Itoa(place) }

func (c chart) plot() g.Node {
	var bars g.Group
	var stacked [usage.Minutes]int
	for place, s := range c.callers {
		for minute, calls := range s.ByMinute {
			if stacked[minute] += int(calls); calls > 0 {
				// The picture's unit is a tenth of a minute by one call, and its bars hang from y = 0 upwards.
				bars = append(bars, g.El("rect", html.Class(colour(place)),
					g.Attr("x", strconv.Itoa(10*minute+1)), g.Attr("y", strconv.Itoa(-stacked[minute])), html.Width("8"), html.Height(strconv.Itoa(int(calls))),
					g.El("title", g.Textf("%s: %s", s.Caller, counted(int(calls), "call")))))
			}
		}
	}
	peak := slices.Max(stacked[:])
	top := peak/10*10 + 10
	// The limit is the scale, unless that would flatten the bars.
	if limit := c.limit(); 4*peak >= limit && limit >= max(1, peak) {
		top = limit
	}
	scale := counted(top, "call") + " a minute"
	if top == c.limit() {
		scale += ", the whole quota"
	}
	return html.Figure(
		html.Small(g.Text(scale)),
		html.SVG(html.Role("img"), html.Aria("label", "Calls in each minute, by caller. The busiest minute had "+counted(peak, "call")+"."),
			g.Attr("viewBox", fmt.Sprint(0, -top, 10*usage.Minutes, top)), g.Attr("preserveAspectRatio", "none"), bars),
		html.Div(html.Class("axis"), g.Map([]string{"An hour ago", "30 minutes ago", "Now"}, aside)),
	)
}

func (c chart) legend() g.Node {
	var rows g.Group
	for place, s := range c.callers {
		rows = append(rows, html.Tr(
			html.Th(html.Scope("row"), html.Span(html.Class("swatch "+colour(place))), g.Text(s.Caller)),
			g.Map([]string{number(s.Calls), c.share(s.Calls), number(s.Refusals)}, func(text string) g.Node { return html.Td(g.Text(text)) })))
	}
	return html.Table(html.Class("legend"), html.THead(html.Tr(g.Map([]string{"Caller", "Calls", "Quota", "Refused"}, columnHeading))), html.TBody(rows))
}
