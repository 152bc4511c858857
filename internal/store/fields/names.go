package fields

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"harvest-proxy/internal/base/text"
)

// A Field is one thing that is known of a grant.
type Field int

// The fields, and how many there are.
const (
	User Field = iota
	Access
	Refresh
	ExpiresAt
	ExpiresIn
	Account
	NumFields
)

var ownNames = [NumFields]string{"user", "access_token", "refresh_token", "expires_at", "expires_in", "account_id"}

func (f Field) String() string { return ownNames[f] }

func (f Field) isTokenOrExpiry() bool { return f != User && f != Account }

// group returns ExpiresAt for both forms of the expiry, and any other field as it is.
func (f Field) group() Field {
	if f == ExpiresIn {
		return ExpiresAt
	}
	return f
}

// A Match is how well a name fits a field.
type Match int

// The matches, from worst to best.
const (
	Unknown Match = iota
	// Lookalike is a name that suggests a token or an expiry, but too vaguely to be read as one.
	Lookalike
	// Alias is another name that the field often has.
	Alias
	// Exact is the field's own name, in any case, spacing and punctuation.
	Exact
)

// A Meaning is what a name stands for.
type Meaning struct {
	Field Field
	Match Match
}

// Known reports whether a field of this name is read.
func (m Meaning) Known() bool { return m.Match >= Alias }

// aliases match the other names of each field, after text.Normalize.
var aliases = [NumFields]text.LazyRegexp{
	User:    text.CompileLazily(`^(user(name|id|email)|e?mail(address)?|login|uid)$`),
	Access:  text.CompileLazily(`^(harvest)?(oauth2?|personal)?accesstoken$`),
	Refresh: text.CompileLazily(`^(harvest)?(oauth2?)?refreshtoken$`),
	ExpiresAt: text.CompileLazily(`^(harvest)?(oauth2?)?((access)?token)?` +
		`((expires?|expiry|expiration)(at|on|date|time|datetime|timestamp)?(utc|ms)?|validuntil|exp)$`),
	ExpiresIn: text.CompileLazily(`^(harvest)?(oauth2?)?((access)?token)?expiresin(seconds)?$`),
	Account:   text.CompileLazily(`^harvestaccountid$`),
}

var (
	// harmless names speak of tokens or time, but hold nothing that the proxy could use.
	harmless = text.CompileLazily(`^(id|csrf)token$|^password|(last|auto|next)refresh$|^refresh(token)?(expir|ttl|valid)|` +
		`(created|updated|issued|refreshed)(at|on)?$|token(type|id|name|url|uri|endpoint)$|^(is)?expired$`)
	likeExpiry = text.CompileLazily(`expir|^exp(at|date|time)$|^ttl$|lifetime|valid(to|till|for|thru|through)$`)
	likeToken  = text.CompileLazily(`tokens?\d*$|(refresh|access)tok|refresh(key|secret|code)?$|^rt$`)
)

// Classify returns what a field's or column's name stands for.
func Classify(name string) Meaning {
	if i := slices.Index(ownNames[:], name); i >= 0 {
		return Meaning{Field: Field(i), Match: Exact}
	}
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		// A path suggests what its last part is, unless the whole is a known name.
		whole := Classify(strings.ReplaceAll(name, ".", "_"))
		last := Classify(name[dot+1:])
		if whole.Match == Unknown && last.Field.isTokenOrExpiry() {
			return Meaning{Field: last.Field.group(), Match: Lookalike}
		}
	}
	name = text.Normalize(name)
	for field := range NumFields {
		if name == text.Normalize(field.String()) {
			return Meaning{Field: field, Match: Exact}
		}
		if aliases[field]().MatchString(name) {
			return Meaning{Field: field, Match: Alias}
		}
	}
	return classifyLookalike(name)
}

// classifyLookalike returns the field that a normalized name resembles, if any.
func classifyLookalike(name string) Meaning {
	near := func(field Field) bool {
		return len(name) < 20 && text.Nearest(name, []string{field.String()}) != ""
	}
	switch {
	case harmless().MatchString(name):
		return Meaning{}
	case likeExpiry().MatchString(name), near(ExpiresAt), near(ExpiresIn):
		return Meaning{Field: ExpiresAt, Match: Lookalike}
	case near(Access), strings.Contains(name, "accesstok"):
		return Meaning{Field: Access, Match: Lookalike}
	case near(Refresh), likeToken().MatchString(name):
		return Meaning{Field: Refresh, Match: Lookalike}
	}
	return Meaning{}
}

// Printable returns a field's name for a message, or "" if it could be a token in the wrong place.
func Printable(name string) string {
	name = strings.TrimSpace(name)
	odd := func(r rune) bool { return !unicode.IsLetter(r) && !strings.ContainsRune(" _.-", r) }
	if utf8.RuneCountInString(name) > 32 || strings.ContainsFunc(name, odd) {
		return ""
	}
	return name
}
