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

	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/spelling"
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
	// Life is expires_in, if there is that and no ExpiresAt.
	Life *time.Duration
}

// A Set is the text of each field that was found.
type Set struct {
	Text [Count]string
	// sure has the fields that were found under their own names, and not another.
	sure [Count]bool
	// lookalikes has, for each kind, the first field that was not read though it has a value.
	lookalikes [Count]string
	// bareToken is the value of a field that is only called "token".
	bareToken string
}

// nulls is how databases and scripts print an absent value.
var nulls = []string{"NULL", "null", `\N`, "None", "nil", "NaN", "N/A"}

// Clean returns text without padding, or "" if it stands for no value.
func Clean(text string) string {
	if text = strings.TrimSpace(text); slices.Contains(nulls, text) {
		return ""
	}
	return text
}

// lifetime is a number that is too small for a date, as in "expires": 3600.
var lifetime = lazy.Compile(`^[1-9]\d{0,6}$`)

// Add takes one pair, whose name has the given Meaning. Users are left to the caller.
func (s *Set) Add(p Pair, m Meaning) error {
	text, exact := Clean(p.Text), m.Kind == Exact
	if m == (Meaning{ExpiresAt, Usual}) && lifetime().MatchString(text) {
		m.Field = ExpiresIn
	}
	switch {
	case m.Kind == Unknown, m.Field == User, text == "" && !p.Mistyped:
	case m.Kind == Lookalike, p.Mistyped && !exact:
		if field := min(m.Field, ExpiresAt); spelling.Bare(p.Name) == "token" && !p.Mistyped {
			s.bareToken = text
		} else if m.Field != Account {
			s.lookalikes[field] = cmp.Or(s.lookalikes[field], Printable(p.Name), "another field")
		}
	case p.Mistyped:
		return fmt.Errorf("%s has the wrong type: it must be a string, a number or null", m.Field)
	case m.Field == ExpiresAt && s.Text[m.Field] != "" && exact != s.sure[m.Field]:
		// Libraries often write the one moment in two forms, of which expires_at counts.
		if exact {
			s.Text[m.Field], s.sure[m.Field] = text, true
		}
	case s.Text[m.Field] != "" && s.Text[m.Field] != text:
		return fmt.Errorf("%s is given twice, with different values", m.Field)
	default:
		s.Text[m.Field], s.sure[m.Field] = text, exact
	}
	return nil
}

// An UnreadError is for a field that might have been the only token or expiry.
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

var wholeNumber = lazy.Compile(`^(\d+)\.0+$`)

// Read returns what the fields say, with an error for each that is at fault.
func (s *Set) Read() (v Values, faults []error) {
	// A column of ids that has gaps comes out of some tools as floats.
	v = Values{Access: s.Text[Access], Refresh: s.Text[Refresh], Account: wholeNumber().ReplaceAllString(s.Text[Account], "$1")}
	if v.Refresh != "" {
		// Beside a refresh token, "token" can only be the access token.
		v.Access = cmp.Or(v.Access, s.bareToken)
	} else if s.bareToken != "" && s.bareToken != v.Access {
		s.lookalikes[Refresh] = "token"
	}
	var err error
	if v.ExpiresAt, err = ParseTime(s.Text[ExpiresAt]); err != nil {
		faults = append(faults, fmt.Errorf("%s %w", ExpiresAt, err))
	} else if v.ExpiresAt.IsZero() && s.Text[ExpiresIn] != "" {
		seconds, err := strconv.ParseFloat(s.Text[ExpiresIn], 64)
		if v.Life = new(time.Duration(seconds) * time.Second); err != nil || !(math.Abs(seconds) < 1e9) {
			faults = append(faults, errors.New("expires_in must be a number of seconds"))
		}
	}
	// A lookalike does no harm beside the real thing.
	for field, missing := range [Count]bool{Access: v.Access == "", Refresh: v.Refresh == "", ExpiresAt: s.Text[ExpiresAt]+s.Text[ExpiresIn] == ""} {
		if name := s.lookalikes[field]; missing && name != "" {
			faults = append(faults, UnreadError{name, Field(field)})
		}
	}
	return v, faults
}
