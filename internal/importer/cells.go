package importer

import (
	"errors"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/fields"
	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/username"
	"harvest-proxy/tokenstore"
)

var (
	scientific = lazy.Compile(`^\d([.,]\d+)?[eE][+]\d+$|^\d[.,]\d+[eE]\d+$`)
	// tokenText is RFC 6750's alphabet, and leaves out what a spreadsheet does to
	// a token that starts with "+": #NAME?, or = or ' before it.
	tokenText = lazy.Compile(`^[A-Za-z0-9._~+/-]+=*$`)
	// smallNumber would be a time before 2001.
	smallNumber = lazy.Compile(`^[1-9](\d{0,6}|\d{8}|\d{11})(\.\d+)?$`)
	// spreadsheetError is what a cell shows in place of its value.
	spreadsheetError = lazy.Compile(`^(#[A-Z/0]+[!?]|#?N/A)$`)
)

// cells is one row's text.
type cells struct{ set fields.Set }

// unwrap takes off what an export puts around a cell to keep a spreadsheet from reading it as a number.
func unwrap(text string) string {
	text = strings.TrimSpace(text)
	if inner, ok := strings.CutPrefix(text, `="`); ok && strings.HasSuffix(inner, `"`) {
		return strings.TrimSuffix(inner, `"`)
	}
	return text
}

// damage returns what a spreadsheet seems to have done to a cell.
func damage(field fields.Field, text string) string {
	switch {
	case scientific().MatchString(text):
		return "was turned into scientific notation, which drops digits; export the column as text"
	case field == fields.User && (!username.Valid(text) || strings.EqualFold(text, "null") || spreadsheetError().MatchString(text)):
		return "must be " + username.Rule
	case text == "":
	case (field == fields.Access || field == fields.Refresh) && !tokenText().MatchString(text):
		return "holds characters that no token has; if a spreadsheet took it for a formula, export the column as text"
	case field == fields.ExpiresAt && smallNumber().MatchString(text):
		return "is a number, but no Unix time of this century: a spreadsheet's day count or a lifetime, perhaps; " + fields.TimeForms
	}
	return ""
}

// row returns the row that the cells stand for, or all that is wrong with them.
func (c cells) row(now time.Time, check func(tokenstore.Grant) error) (_ Row, refreshToken string, faults []error) {
	user := c.set.Text[fields.User]
	for field := range fields.Count {
		if cause := damage(field, c.set.Text[field]); cause != "" {
			faults = append(faults, errors.New(field.String()+" "+cause))
			// What is left is still checked, so that one run shows every problem.
			c.set.Text[field] = "1"
		}
	}
	v, unread := c.set.Read()
	token := &oauth2.Token{AccessToken: v.Access, RefreshToken: v.Refresh, Expiry: v.ExpiresAt}
	if v.Life != nil {
		token.Expiry = now.Add(*v.Life)
	}
	grant, err := tokenstore.NewGrant(token, v.Account)
	if err == nil {
		err = check(grant)
	}
	if faults = append(faults, unread...); err != nil {
		faults = append(faults, err)
	}
	// A copy, or each name would keep its whole line in memory.
	return Row{User: strings.Clone(user), Grant: grant}, v.Refresh, faults
}
