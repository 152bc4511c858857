package console

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/tokenstore"
)

// stateLabel returns a state's name for a person.
func stateLabel(state tokenstore.State) string {
	if state == anyState {
		return "Any state"
	}
	return capitalize(strings.ReplaceAll(string(state), "_", " "))
}

// capitalize puts the first byte in upper case. It is for text of our own, which starts in ASCII.
func capitalize(text string) string {
	if text == "" {
		return ""
	}
	return strings.ToUpper(text[:1]) + text[1:]
}

// formatNumber groups n's digits in threes, as in "12,345".
func formatNumber[T int | int64](n T) string {
	if n < 1000 {
		return strconv.Itoa(int(n))
	}
	return fmt.Sprintf("%s,%03d", formatNumber(n/1000), n%1000)
}

// formatCount returns text such as "1 grant" or "2 grants".
func formatCount(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return formatNumber(n) + " " + noun
}

// formatDuration rounds d to the largest unit of which it has at least two, as in "90 minutes" or "3 days".
func formatDuration(d time.Duration) string {
	const day = 24 * time.Hour
	in := func(unit time.Duration, name string) string {
		return formatCount(int(d.Round(unit)/unit), name)
	}
	switch {
	case d >= 2*day:
		return in(day, "day")
	case d >= 2*time.Hour:
		return in(time.Hour, "hour")
	case d >= 2*time.Minute:
		return in(time.Minute, "minute")
	default:
		return in(time.Second, "second")
	}
}

// relativeTime says how long ago or ahead t is, and gives the exact time on hover.
func relativeTime(t time.Time) g.Node {
	ahead := time.Until(t)
	var text string
	switch {
	case ahead > 0:
		text = "in " + formatDuration(ahead)
	case ahead > -2*time.Second:
		text = "just now"
	default:
		text = formatDuration(ahead.Abs()) + " ago"
	}
	exact := t.UTC().Format(time.RFC3339)
	return html.Time(html.DateTime(exact), html.Title(exact), g.Text(text))
}

func orEmpty(text *string) string {
	if text == nil {
		return ""
	}
	return *text
}
