package importer

import (
	"errors"
	"strings"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/text"
	"harvest-proxy/internal/store/fields"
	"harvest-proxy/tokenstore"
)

var (
	// scientificPattern matches a number that a spreadsheet has shortened, such as 1.23457E+11.
	scientificPattern = text.CompileLazily(`^\d([.,]\d+)?[eE][+]\d+$|^\d[.,]\d+[eE]\d+$`)
	// tokenPattern is RFC 6750's alphabet. It does not match what a spreadsheet makes of a token
	// that starts with "+": #NAME?, or the token with = or ' before it.
	tokenPattern = text.CompileLazily(`^[A-Za-z0-9._~+/-]+=*$`)
	// smallNumberPattern matches a number that, as a Unix time, would be before 2001.
	smallNumberPattern = text.CompileLazily(`^[1-9](\d{0,6}|\d{8}|\d{11})(\.\d+)?$`)
	// spreadsheetErrorPattern matches what a cell shows in place of its value, such as #REF!.
	spreadsheetErrorPattern = text.CompileLazily(`^(#[A-Z/0]+[!?]|#?N/A)$`)
)

// parseRow makes a Row of one line's cells. If it returns errors, they are all that is wrong with the line,
// and the Row must not be used.
func (p *parser) parseRow(line int, cells fields.Set) (row Row, refreshToken string, errs []error) {
	// This is a copy, or each name would keep its whole line in memory.
	user := strings.Clone(cells.Text[fields.User])
	for field := range fields.NumFields {
		if damage := describeDamage(field, cells.Text[field]); damage != "" {
			errs = append(errs, errors.New(field.String()+" "+damage))
			// "1" is valid in every field, so the other cells are still checked and this one is not reported twice.
			cells.Text[field] = "1"
		}
	}
	values, readErrs := cells.Read()
	errs = append(errs, readErrs...)

	token := &oauth2.Token{AccessToken: values.Access, RefreshToken: values.Refresh, Expiry: values.ExpiresAt}
	if values.Lifetime != nil {
		token.Expiry = p.now.Add(*values.Lifetime)
	}
	grant, err := tokenstore.NewGrant(token, values.Account)
	if err == nil {
		err = p.check(grant)
	}
	if err != nil {
		errs = append(errs, err)
	}
	return Row{Line: line, User: user, Grant: grant}, values.Refresh, errs
}

// describeDamage says what a spreadsheet seems to have done to a cell, in words that follow the field's name.
// It returns "" if the cell looks sound.
func describeDamage(field fields.Field, cell string) string {
	switch {
	case scientificPattern().MatchString(cell):
		return "was turned into scientific notation, which drops digits; export the column as text"
	case field == fields.User && !isUserName(cell):
		return "must be " + naming.UserRule
	case cell == "":
		return ""
	case isToken(field) && !tokenPattern().MatchString(cell):
		return "holds characters that no token has; if a spreadsheet took it for a formula, export the column as text"
	case field == fields.ExpiresAt && smallNumberPattern().MatchString(cell):
		return "is a number, but no Unix time of this century: a spreadsheet's day count or a lifetime, perhaps; " +
			fields.TimeForms
	default:
		return ""
	}
}

// isUserName reports whether cell is a valid name, and not what a program writes for a missing value.
func isUserName(cell string) bool {
	return naming.ValidUser(cell) && !strings.EqualFold(cell, "null") && !spreadsheetErrorPattern().MatchString(cell)
}

func isToken(field fields.Field) bool {
	return field == fields.Access || field == fields.Refresh
}
