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

	"harvest-proxy/internal/traffic/usage"
)

const (
	// maxCallers is how many colours the style has. If there are more callers, the least busy share the last.
	maxCallers = 6
	// maxAccounts is how many accounts a person can choose from.
	maxAccounts = 50

	// In the SVG's units, one minute is minuteWidth wide, and one call is 1 high.
	minuteWidth = 10
	barMargin   = 1
	barWidth    = minuteWidth - 2*barMargin
)

// quotaPanel shows how one account has used its quota: the given account if it has made calls, or else the busiest.
// quota is the calls that an account may make in an hour, or zero for any number. It reuses the memory of all.
func quotaPanel(all []*usage.Series, account string, quota float64) g.Node {
	calls := map[string]int64{}
	for _, s := range all {
		calls[s.Account] += s.Calls
	}
	if len(calls) == 0 {
		return emptyMessage(g.Text("No calls were made in the last hour."))
	}
	accounts := busiestAccounts(calls)
	if !slices.Contains(accounts, account) {
		account = accounts[0]
	}
	callers := slices.DeleteFunc(all, func(s *usage.Series) bool { return s.Account != account })
	c := newChart(callers, quota)
	return g.Group{
		html.Div(html.Class("tools"),
			paragraph(c.summary(account, calls[account])),
			g.If(len(accounts) > 1, accountForm(account, accounts)),
		),
		html.Div(html.Class("quota"), c.plot(), c.legend()),
	}
}

// busiestAccounts returns at most maxAccounts accounts, the one with the most calls first.
func busiestAccounts(calls map[string]int64) []string {
	accounts := slices.SortedFunc(maps.Keys(calls), func(a, b string) int {
		return cmp.Or(cmp.Compare(calls[b], calls[a]), cmp.Compare(a, b))
	})
	return accounts[:min(len(accounts), maxAccounts)]
}

func accountForm(selected string, accounts []string) g.Node {
	return html.Form(html.Action(Root),
		html.Select(html.Name("account"), html.Aria("label", "Account"), selectOptions(selected, accounts, accountLabel)),
		html.Button(g.Text("Show")),
	)
}

// accountLabel names an account for a person. An account whose id is not known is counted as "user:NAME".
func accountLabel(account string) string {
	if user, ok := strings.CutPrefix(account, "user:"); ok {
		return "The account of " + user
	}
	return "Account " + account
}

// A chart is one account's calls in each minute, stacked by caller.
type chart struct {
	callers []*usage.Series
	quota   float64
}

// newChart returns a chart of callers, which must be sorted with the busiest first.
func newChart(callers []*usage.Series, quota float64) chart {
	if len(callers) > maxCallers {
		others := sumCallers(callers[maxCallers-1:])
		callers = append(callers[:maxCallers-1], others)
	}
	return chart{callers: callers, quota: quota}
}

// sumCallers adds several callers up into one series.
func sumCallers(callers []*usage.Series) *usage.Series {
	sum := &usage.Series{Row: usage.Row{Caller: formatCount(len(callers), "other caller")}}
	for _, s := range callers {
		sum.Calls += s.Calls
		sum.Refusals += s.Refusals
		for minute, calls := range s.ByMinute {
			sum.ByMinute[minute] += calls
		}
	}
	return sum
}

func (c chart) quotaPerMinute() int {
	return int(math.Round(c.quota / float64(usage.Minutes)))
}

// percentOfQuota returns text such as "12.5%", or a dash if there is no quota.
func (c chart) percentOfQuota(calls int64) string {
	if c.quota == 0 {
		return "–"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(calls)/c.quota)
}

func (c chart) summary(account string, calls int64) string {
	if c.quota > 0 {
		return fmt.Sprintf("%s has used %s of its quota, which is %s a minute.",
			accountLabel(account), c.percentOfQuota(calls), formatCount(c.quotaPerMinute(), "call"))
	}
	return fmt.Sprintf("%s had %s. No rate limit is set.", accountLabel(account), formatCount(int(calls), "call"))
}

// colourClass returns the CSS class of the caller at position i.
func colourClass(i int) string { return "caller" + strconv.Itoa(i) }

// plot draws the bars. In SVG, y grows downwards, so the baseline is y = 0 and the bars have negative y.
func (c chart) plot() g.Node {
	bars, peak := c.bars()
	height := c.axisHeight(peak)
	scale := formatCount(height, "call") + " a minute"
	if height == c.quotaPerMinute() {
		scale += ", the whole quota"
	}
	description := "Calls in each minute, by caller. The busiest minute had " + formatCount(peak, "call") + "."
	viewBox := fmt.Sprintf("0 %d %d %d", -height, minuteWidth*usage.Minutes, height)
	return html.Figure(
		html.Small(g.Text(scale)),
		html.SVG(html.Role("img"), html.Aria("label", description),
			g.Attr("viewBox", viewBox), g.Attr("preserveAspectRatio", "none"),
			bars,
		),
		html.Div(html.Class("axis"), smallText("An hour ago"), smallText("30 minutes ago"), smallText("Now")),
	)
}

// bars returns a rectangle for each caller in each minute, and the calls of the busiest minute.
func (c chart) bars() (bars g.Group, peak int) {
	var stacked [usage.Minutes]int
	for i, s := range c.callers {
		for minute, count := range s.ByMinute {
			calls := int(count)
			stacked[minute] += calls
			if calls <= 0 {
				continue
			}
			bars = append(bars, g.El("rect", html.Class(colourClass(i)),
				g.Attr("x", strconv.Itoa(minute*minuteWidth+barMargin)),
				g.Attr("y", strconv.Itoa(-stacked[minute])),
				html.Width(strconv.Itoa(barWidth)),
				html.Height(strconv.Itoa(calls)),
				g.El("title", g.Textf("%s: %s", s.Caller, formatCount(calls, "call"))),
			))
		}
	}
	return bars, slices.Max(stacked[:])
}

// axisHeight returns the calls a minute at the top of the chart. That is the quota, unless the bars would not
// fit below it or would fill less than a quarter of it. Then it is the next multiple of ten above peak.
func (c chart) axisHeight(peak int) int {
	quota := c.quotaPerMinute()
	fits := quota > 0 && peak <= quota
	if fits && 4*peak >= quota {
		return quota
	}
	return peak/10*10 + 10
}

func (c chart) legend() g.Node {
	var rows g.Group
	for i, s := range c.callers {
		rows = append(rows, html.Tr(
			html.Th(html.Scope("row"), html.Span(html.Class("swatch "+colourClass(i))), g.Text(s.Caller)),
			html.Td(g.Text(formatNumber(s.Calls))),
			html.Td(g.Text(c.percentOfQuota(s.Calls))),
			html.Td(g.Text(formatNumber(s.Refusals))),
		))
	}
	return html.Table(html.Class("legend"), tableHead("Caller", "Calls", "Quota", "Refused"), html.TBody(rows))
}
