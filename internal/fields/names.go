package fields

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/spelling"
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
	Count
)

var ownNames = [Count]string{"user", "access_token", "refresh_token", "expires_at", "expires_in", "account_id"}

func (f Field) String() string { return ownNames[f] }

// A Kind is how well a name fits a field.
type Kind int

// The kinds.
const (
	Unknown Kind = iota
	// Lookalike is a name that suggests a token or an expiry, but too vaguely to be read as one.
	Lookalike
	// Usual is another name that the field often has.
	Usual
	// Exact is the field's own name, in any case, spacing and punctuation.
	Exact
)

// A Meaning is what a name stands for.
type Meaning struct {
	Field Field
	Kind  Kind
}

// Known reports whether a field of this name is read.
func (m Meaning) Known() bool { return m.Kind >= Usual }

// usualNames match a name in its bare form.
var usualNames = [Count]lazy.Pattern{
	User:      lazy.Compile(`^(user(name|id|email)|e?mail(address)?|login|uid)$`),
	Access:    lazy.Compile(`^(harvest)?(oauth2?|personal)?accesstoken$`),
	Refresh:   lazy.Compile(`^(harvest)?(oauth2?)?refreshtoken$`),
	ExpiresAt: lazy.Compile(`^(harvest)?(oauth2?)?((access)?token)?((expires?|expiry|expiration)(at|on|date|time|datetime|timestamp)?(utc|ms)?|validuntil|exp)$`),
	ExpiresIn: lazy.Compile(`^(harvest)?(oauth2?)?((access)?token)?expiresin(seconds)?$`),
	Account:   lazy.Compile(`^harvestaccountid$`),
}

var (
	// harmless names speak of tokens or time, but hold nothing that the proxy could use.
	harmless   = lazy.Compile(`^(id|csrf)token$|^password|(last|auto|next)refresh$|^refresh(token)?(expir|ttl|valid)|(created|updated|issued|refreshed)(at|on)?$|token(type|id|name|url|uri|endpoint)$|^(is)?expired$`)
	likeExpiry = lazy.Compile(`expir|^exp(at|date|time)$|^ttl$|lifetime|valid(to|till|for|thru|through)$`)
	likeToken  = lazy.Compile(`tokens?\d*$|(refresh|access)tok|refresh(key|secret|code)?$|^rt$`)
)

// Named returns what a field's or column's name stands for.
func Named(name string) Meaning {
	if i := slices.Index(ownNames[:], name); i >= 0 {
		return Meaning{Field(i), Exact}
	}
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		// A path suggests what its last part is, unless the whole is a known name.
		if whole, last := Named(strings.ReplaceAll(name, ".", "_")), Named(name[dot+1:]); whole.Kind == Unknown && last.Field != User && last.Field != Account {
			return Meaning{min(last.Field, ExpiresAt), Lookalike}
		}
	}
	name = spelling.Bare(name)
	for field := range Count {
		if name == spelling.Bare(field.String()) {
			return Meaning{field, Exact}
		} else if usualNames[field]().MatchString(name) {
			return Meaning{field, Usual}
		}
	}
	near := func(field Field) bool {
		return len(name) < 20 && spelling.Nearest(name, []string{field.String()}) != ""
	}
	switch {
	case harmless().MatchString(name):
		return Meaning{}
	case likeExpiry().MatchString(name), near(ExpiresAt), near(ExpiresIn):
		return Meaning{ExpiresAt, Lookalike}
	case near(Access), strings.Contains(name, "accesstok"):
		return Meaning{Access, Lookalike}
	case near(Refresh), likeToken().MatchString(name):
		return Meaning{Refresh, Lookalike}
	}
	return Meaning{}
}

// Printable returns a field's name for a message, or "" if it could be a token that has slipped.
func Printable(name string) string {
	name = strings.TrimSpace(name)
	odd := func(r rune) bool { return !unicode.IsLetter(r) && !strings.ContainsRune(" _.-", r) }
	if utf8.RuneCountInString(name) > 32 || strings.ContainsFunc(name, odd) {
		return ""
	}
	return name
}
