package grant

import (
	"cmp"
	"strings"
	"unicode"
)

// A Login says whose a grant is at Harvest. It is stored inside the seal.
type Login struct {
	Name    string `json:"name,omitempty"`
	Email   string `json:"email,omitempty"`
	Company string `json:"company,omitempty"`
	// Replaces is the e-mail address of the user's last known login, for as long as this one is not known.
	Replaces string `json:"replaces,omitempty"`
}

// NewLogin makes Harvest's words fit to store, and to show on a terminal.
func NewLogin(name, email, company string) Login {
	return Login{Name: plainText(name), Email: plainText(email), Company: plainText(company)}
}

func plainText(text string) string {
	const longest = 254
	text = strings.Join(strings.FieldsFunc(text, func(c rune) bool { return unicode.In(c, unicode.Cc, unicode.Z, unicode.Bidi_Control) }), " ")
	return strings.ToValidUTF8(text[:min(len(text), longest)], "")
}

// forgotten returns a login that is to be looked up again, and then compared with l.
func (l Login) forgotten() Login { return Login{Replaces: cmp.Or(l.Email, l.Replaces)} }

// Known reports whether Harvest has said who it is.
func (l Login) Known() bool { return l.Name != "" || l.Email != "" }

// LearnLogin notes whose r is, if l says so. If that is someone else than the
// user's last known login, it returns that login's e-mail address.
func (r *Record) LearnLogin(l Login) (replaced string) {
	if !l.Known() {
		return ""
	}
	before := r.Login.forgotten().Replaces
	switch r.Login = l; {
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
	if (next.ID == r.ID || next.Same(r.Tokens)) && (next.Account == r.Account || next.Account == "") {
		return r.Login
	}
	return r.Login.forgotten()
}
