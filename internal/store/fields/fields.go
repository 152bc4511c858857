// Package fields reads a grant as people and programs write it. It is the one reader
// of names, numbers and dates for a record in Redis, for `put` and for `import`.
// Its errors name the field at fault, and never a value.
package fields

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/base/text"
)

// A Pair is one field of a JSON object, or one cell of a row with its column's name.
type Pair struct {
	Name, Text string
	// Mistyped means that the value is no string, number or null.
	Mistyped bool
}

// Values are what the fields of one grant say. Any may be missing.
type Values struct {
	Access, Refresh, Account string
	ExpiresAt                time.Time
	// Lifetime is expires_in, if there is that and no ExpiresAt.
	Lifetime *time.Duration
}

// A Set is the text of each field that was found.
type Set struct {
	Text [NumFields]string
	// exact has the fields that were found under their own names, and not under an alias.
	exact [NumFields]bool
	// lookalikes has, for each token and for the expiry, the first name that resembled it, had a value, and was not read.
	lookalikes [NumFields]string
	// bareToken is the value of a field that is only called "token".
	bareToken string
}

// nulls is how databases and scripts print an absent value.
var nulls = []string{"NULL", "null", `\N`, "None", "nil", "NaN", "N/A"}

// Clean returns text without padding, or "" if it stands for no value.
func Clean(text string) string {
	text = strings.TrimSpace(text)
	if slices.Contains(nulls, text) {
		return ""
	}
	return text
}

// smallNumber matches a number that is too small for a date, as in "expires": 3600.
var smallNumber = text.CompileLazily(`^[1-9]\d{0,6}$`)

// Add takes one pair, whose name has the given Meaning. It ignores the User field, which the caller reads itself.
func (s *Set) Add(p Pair, m Meaning) error {
	value := Clean(p.Text)
	exact := m.Match == Exact
	if m.Field == ExpiresAt && m.Match == Alias && smallNumber().MatchString(value) {
		m.Field = ExpiresIn
	}
	switch {
	case m.Match == Unknown, m.Field == User, value == "" && !p.Mistyped:
		return nil
	case m.Match == Lookalike, p.Mistyped && !exact:
		s.addLookalike(p, m.Field)
		return nil
	case p.Mistyped:
		return fmt.Errorf("%s has the wrong type: it must be a string, a number or null", m.Field)
	}
	earlier := s.Text[m.Field]
	switch {
	case m.Field == ExpiresAt && earlier != "" && exact != s.exact[m.Field]:
		// Libraries often write the same moment in two forms, of which expires_at counts.
		if !exact {
			return nil
		}
	case earlier != "" && earlier != value:
		return fmt.Errorf("%s is given twice, with different values", m.Field)
	}
	s.Text[m.Field] = value
	s.exact[m.Field] = exact
	return nil
}

// addLookalike remembers a pair that resembles field but is not read as it.
func (s *Set) addLookalike(p Pair, field Field) {
	switch {
	case text.Normalize(p.Name) == "token" && !p.Mistyped:
		s.bareToken = Clean(p.Text)
	case field != Account:
		field = field.group()
		s.lookalikes[field] = cmp.Or(s.lookalikes[field], Printable(p.Name), "another field")
	}
}

// An UnreadError reports a field that was not read, though it may be the grant's only token or expiry.
type UnreadError struct {
	name  string
	field Field
}

func (e UnreadError) Error() string {
	what := "a token, but is neither access_token nor refresh_token"
	if e.field == ExpiresAt {
		what = "an expiry, but is neither expires_at nor expires_in"
	}
	return e.name + " looks like " + what + "; rename it, or remove it"
}

var wholeNumber = text.CompileLazily(`^(\d+)\.0+$`)

// Read returns what the fields say, with an error for each that is at fault.
func (s *Set) Read() (v Values, faults []error) {
	v = Values{
		Access:  s.Text[Access],
		Refresh: s.Text[Refresh],
		// A column of ids that has gaps comes out of some tools as floats.
		Account: wholeNumber().ReplaceAllString(s.Text[Account], "$1"),
	}
	if v.Refresh != "" {
		// Beside a refresh token, "token" can only be the access token.
		v.Access = cmp.Or(v.Access, s.bareToken)
	} else if s.bareToken != "" && s.bareToken != v.Access {
		s.lookalikes[Refresh] = "token"
	}
	if err := s.readExpiry(&v); err != nil {
		faults = append(faults, err)
	}
	// A lookalike is a fault only if the field that it resembles is missing.
	missing := [NumFields]bool{
		Access:    v.Access == "",
		Refresh:   v.Refresh == "",
		ExpiresAt: s.Text[ExpiresAt] == "" && s.Text[ExpiresIn] == "",
	}
	for field := range NumFields {
		if name := s.lookalikes[field]; missing[field] && name != "" {
			faults = append(faults, UnreadError{name: name, field: field})
		}
	}
	return v, faults
}

// readExpiry sets v.ExpiresAt, or else v.Lifetime.
func (s *Set) readExpiry(v *Values) error {
	var err error
	v.ExpiresAt, err = ParseTime(s.Text[ExpiresAt])
	if err != nil {
		return fmt.Errorf("%s %w", ExpiresAt, err)
	}
	if !v.ExpiresAt.IsZero() || s.Text[ExpiresIn] == "" {
		return nil
	}
	seconds, err := strconv.ParseFloat(s.Text[ExpiresIn], 64)
	v.Lifetime = new(time.Duration(seconds) * time.Second)
	if err != nil || math.IsNaN(seconds) || math.Abs(seconds) >= 1e9 {
		return errors.New("expires_in must be a number of seconds")
	}
	return nil
}
