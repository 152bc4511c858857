package importer

import (
	"cmp"
	"errors"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/username"
	"harvest-proxy/tokenstore"
)

var (
	// nulls is how databases and scripts print an absent value.
	nulls = []string{"NULL", "null", `\N`, "None", "nil", "NaN", "N/A"}

	scientific = regexp.MustCompile(`^\d([.,]\d+)?[eE][+]\d+$|^\d[.,]\d+[eE]\d+$`)
	// tokenText is RFC 6750's alphabet, and leaves out what a spreadsheet does to
	// a token that starts with "+": #NAME?, or = or ' before it.
	tokenText = regexp.MustCompile(`^[A-Za-z0-9._~+/-]+=*$`)
	wholeText = regexp.MustCompile(`^(\d+)\.0$`)
)

// row returns the row that the cells stand for, or all that is wrong with them.
func (c cells) row(check func(tokenstore.Grant) error) (_ Row, causes []string) {
	for which := range fieldCount {
		text := strings.TrimSpace(c[which])
		// This is how an export keeps a spreadsheet from reading a cell as a number.
		if inner, ok := strings.CutPrefix(text, `="`); ok && strings.HasSuffix(inner, `"`) {
			text = strings.TrimSuffix(inner, `"`)
		}
		if slices.Contains(nulls, text) && (which != userField || strings.EqualFold(text, "null")) {
			text = ""
		}
		c[which] = text
	}
	// A column of ids that has gaps comes out of some tools as floats.
	c[accountField] = wholeText.ReplaceAllString(c[accountField], "$1")

	var expiry time.Time
	for which, text := range c {
		var err error
		switch which := field(which); {
		case scientific.MatchString(text):
			err = errors.New("was turned into scientific notation, which drops digits; export the column as text")
		case which == userField && !username.Valid(text):
			err = errors.New("must be " + username.Rule)
		case text == "":
		case (which == accessField || which == refreshField) && !tokenText.MatchString(text):
			err = errors.New("holds characters that no token has; if a spreadsheet took it for a formula, export the column as text")
		case which == expiryField:
			expiry, err = parseExpiry(text)
		}
		if err != nil {
			causes = append(causes, fieldNames[which]+" "+err.Error())
			// What is left is still checked, so that one run shows every problem.
			c[which] = "1"
		}
	}
	grant, err := tokenstore.NewGrant(&oauth2.Token{AccessToken: c[accessField], RefreshToken: c[refreshField], Expiry: expiry}, c[accountField])
	if err == nil {
		err = check(grant)
	}
	if err != nil {
		causes = append(causes, err.Error())
	}
	// A copy, or each name would keep its whole line in memory.
	return Row{User: strings.Clone(c[userField]), Grant: grant}, causes
}

var (
	unixTime = regexp.MustCompile(`^\d+(\.\d+)?$`)
	// yearFirst takes the date, the time, and a zone that is an offset or UTC.
	yearFirst = regexp.MustCompile(`(?i)^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)?)? ?(?:Z|UTC|GMT|([+-]\d\d):?(\d\d)?(?: [A-Z]+)?)?$`)
	yearLast  = regexp.MustCompile(`^\d\d?[-/.]\d\d?[-/.]\d\d`)
)

const expiryForms = "write it as 2027-01-04T10:00:00Z, as 2027-01-04 10:00:00, or in Unix seconds or milliseconds"

func parseExpiry(text string) (time.Time, error) {
	if unixTime.MatchString(text) {
		return parseUnix(text)
	}
	if yearLast.MatchString(text) {
		return time.Time{}, errors.New("is ambiguous: it could be day-first or month-first; " + expiryForms)
	}
	if m := yearFirst.FindStringSubmatch(text); m != nil {
		full := m[1] + "-" + m[2] + "-" + m[3] + " " + cmp.Or(m[4], "0:00") + cmp.Or(m[5], ":00") + cmp.Or(m[6], "+00") + cmp.Or(m[7], "00")
		if t, err := time.Parse("2006-1-2 15:04:05-0700", full); err == nil && t.UTC().Year() <= 9999 {
			return t.UTC(), nil
		}
	}
	return time.Time{}, errors.New("is not a time that can be read; " + expiryForms)
}

// parseUnix tells seconds from milliseconds by size: as the other, each would be
// before 1974 or after the year 5000.
func parseUnix(text string) (time.Time, error) {
	n, _ := strconv.ParseFloat(text, 64)
	switch {
	case n == 0:
		return time.Time{}, nil
	case 1e9 <= n && n < 1e11:
		return time.UnixMilli(int64(math.Round(n * 1000))).UTC(), nil
	case 1e12 <= n && n < 1e14:
		return time.UnixMilli(int64(n)).UTC(), nil
	}
	return time.Time{}, errors.New("is a number, but no Unix time of this century: a spreadsheet's day count or a lifetime, perhaps; " + expiryForms)
}
