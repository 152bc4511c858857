package grant

import (
	"cmp"
	"strings"
	"unicode"
)

// A Login is the person at Harvest as whom a grant acts. It is encrypted with the tokens.
type Login struct {
	Name    string `json:"name,omitempty"`
	Email   string `json:"email,omitempty"`
	Company string `json:"company,omitempty"`
	// Replaces is the e-mail address of the user's last known login, for as long as this one is not known.
	Replaces string `json:"replaces,omitempty"`
}

// NewLogin returns a Login whose fields are short enough to store, and safe to show on a terminal.
func NewLogin(name, email, company string) Login {
	return Login{Name: plainText(name), Email: plainText(email), Company: plainText(company)}
}

func plainText(text string) string {
	const longest = 254
	isSpaceOrControl := func(c rune) bool { return unicode.In(c, unicode.Cc, unicode.Z, unicode.Bidi_Control) }
	text = strings.Join(strings.FieldsFunc(text, isSpaceOrControl), " ")
	return strings.ToValidUTF8(text[:min(len(text), longest)], "")
}

// cleared returns an unknown login that remembers l's e-mail address, to compare with what the next lookup finds.
func (l Login) cleared() Login { return Login{Replaces: cmp.Or(l.Email, l.Replaces)} }

// Known reports whether Harvest has said who it is.
func (l Login) Known() bool { return l.Name != "" || l.Email != "" }

// SetLogin sets r's login, unless l is unknown. If l is another person than the
// user's last known login, it returns that login's e-mail address.
func (r *Record) SetLogin(l Login) (replaced string) {
	if !l.Known() {
		return ""
	}
	before := r.Login.cleared().Replaces
	r.Login = l
	switch {
	case l.Email == "":
		r.Login.Replaces = before
	case !strings.EqualFold(before, l.Email):
		return before
	}
	return ""
}

// loginAfter returns what is known of the login of next, which is stored in r's place.
func (r *Record) loginAfter(next *Record) Login {
	// With another account comes another company.
	sameAccount := next.Account == r.Account || next.Account == ""
	sameAuthorization := next.ID == r.ID || next.SameTokens(r.Tokens)
	if sameAuthorization && sameAccount {
		return r.Login
	}
	return r.Login.cleared()
}
