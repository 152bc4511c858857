package fields

import (
	"cmp"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/base/text"
)

// TimeForms is advice for a time that cannot be read.
const TimeForms = "write it as 2027-01-04T10:00:00Z, as 2027-01-04 10:00:00, or in Unix seconds or milliseconds"

var (
	errNoTime    = errors.New("is not a time that can be read; " + TimeForms)
	errAmbiguous = errors.New("is ambiguous: it could be day-first or month-first; " + TimeForms)

	errDayCount = errors.New("is a number that looks like a spreadsheet's count of days; " + TimeForms)

	// never matches the zero values of languages and databases.
	never       = text.CompileLazily(`^(0(\.0*)?|0000-00-00[ T0:.]*|infinity)?$`)
	number      = text.CompileLazily(`^\d+(\.\d+)?([eE]\+?\d+)?$`)
	compactDate = text.CompileLazily(`^20\d\d[01]\d[0-3]\d(\d{6})?$`)
	// yearFirst takes the date, the time, and a zone that is an offset or UTC. A zone's name may follow its offset.
	yearFirst = text.CompileLazily(`(?i)^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)?)? ?` +
		`(?:(?:Z|UTC|GMT|(?:UTC|GMT)? ?([+-]\d\d):?(\d\d)?(?: [A-Z]+| [+-]\d+)?)(?:\[[\w/+-]+\])?)?(?: m=[+-][\d.]+)?$`)
	yearLast = text.CompileLazily(`^\d\d?[-/.]\d\d?[-/.]\d\d`)
	// ignoredParts matches the weekday, commas, and JavaScript's name for the zone.
	ignoredParts = text.CompileLazily(`^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? |,| \(.*\)$`)
)

// layouts are the forms that name the month, as HTTP, mail, Ruby, Java, JavaScript, C and SQL Server write them, and
// ISO 8601's short ones. None takes a zone by its name alone, since names such as CST have several meanings.
var layouts = []string{
	"2 Jan 2006 15:04:05", "2 Jan 2006 15:04:05 UTC", "2 Jan 2006 15:04:05 -0700", "2 Jan 2006 15:04:05 MST -07:00",
	"Jan 2 2006 15:04:05 UTC-0700", "Jan 2 15:04:05 2006", "Jan 2 15:04:05 UTC 2006", "Jan 2 15:04:05 -0700 2006",
	"02-Jan-06 15:04:05 UTC", "Jan 2 2006 3:04:05 PM", "Jan 2 2006 3:04PM", "20060102T150405Z0700", "20060102150405", "20060102",
}

// ParseTime reads an expiry. A time with no zone is in UTC, and the zero Time means that there is none.
func ParseTime(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		at, err = parseLoosely(text)
	}
	at = at.UTC()
	if at.Year() > 9999 {
		return time.Time{}, errNoTime
	}
	return at, err
}

func parseLoosely(text string) (time.Time, error) {
	switch {
	case never().MatchString(text):
		return time.Time{}, nil
	case number().MatchString(text) && !compactDate().MatchString(text):
		return parseUnix(text)
	case yearLast().MatchString(text):
		return time.Time{}, errAmbiguous
	}
	if m := yearFirst().FindStringSubmatch(text); m != nil {
		date := m[1] + "-" + m[2] + "-" + m[3]
		clock := cmp.Or(m[4], "0:00") + cmp.Or(m[5], ":00")
		offset := cmp.Or(m[6], "+00") + cmp.Or(m[7], "00")
		if at, err := time.Parse("2006-1-2 15:04:05-0700", date+" "+clock+offset); err == nil {
			return at, nil
		}
	}
	text = ignoredParts().ReplaceAllString(text, "")
	text = strings.Replace(text, "GMT", "UTC", 1)
	for _, layout := range layouts {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	return time.Time{}, errNoTime
}

// parseUnix tells the unit by size. As seconds, any of the smaller units would be past the year 5000.
func parseUnix(text string) (time.Time, error) {
	n, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return time.Time{}, errNoTime
	}
	// A spreadsheet counts days from 1900, and these are the years 2000 to 2099.
	if 36_526 <= n && n < 73_051 {
		return time.Time{}, errDayCount
	}
	for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
		seconds := n / perSecond
		// A number that is before 2001 in the finest units is something else, such as .NET's ticks.
		tooEarly := perSecond > 1e3 && seconds < 1e9
		if seconds < 1e11 && !tooEarly {
			return time.UnixMilli(int64(math.Round(seconds * 1000))), nil
		}
	}
	return time.Time{}, errNoTime
}
