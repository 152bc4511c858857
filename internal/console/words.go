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

// stateLabel returns a state's name for a person. The empty state stands for any.
func stateLabel(state tokenstore.State) string {
	if state == "" {
		return "Any state"
	}
	return capitalized(strings.ReplaceAll(string(state), "_", " "))
}

// capitalized is for text of our own, which starts in ASCII.
func capitalized(text string) string {
	first := min(1, len(text))
	return strings.ToUpper(text[:first]) + text[first:]
}

// number groups n's digits in threes.
func number[T int | int64](n T) string {
	if n < 1000 {
		return strconv.Itoa(int(n))
	}
	return fmt.Sprintf("%s,%03d", number(n/1000), n%1000)
}

// counted returns "1 grant" or "2 grants".
func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

// moment says how long ago or ahead t is, and gives the exact time on hover.
func moment(t time.Time) g.Node {
	ahead, size, unit := time.Until(t), time.Second, "second"
	switch away := ahead.Abs(); {
	case away >= 48*time.Hour:
		size, unit = 24*time.Hour, "day"
	case away >= 2*time.Hour:
		size, unit = time.Hour, "hour"
	case away >= 2*time.Minute:
		size, unit = time.Minute, "minute"
	}
	text := counted(int(ahead.Abs().Round(size)/size), unit)
	switch {
	case ahead > 0:
		text = "in " + text
	case ahead > -2*time.Second:
		text = "just now"
	default:
		text += " ago"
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
