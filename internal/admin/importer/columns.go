package importer

import (
	"errors"
	"slices"
	"strings"

	"harvest-proxy/internal/store/fields"
)

// maxListedColumns is how many names a message lists.
const maxListedColumns = 30

// columns says what each of a table's columns, or of a JSON object's members, stands for.
type columns struct {
	names    []string
	meanings []fields.Meaning
	// user is the position of the column that names the user. If there is no such column, it is -1 and userErr says why.
	user    int
	userErr error
}

func newColumns(names []string) columns {
	c := columns{names: names}
	for _, name := range names {
		c.meanings = append(c.meanings, fields.Classify(name))
	}
	c.user, c.userErr = c.findUser()
	return c
}

// findUser returns the position of the column called "user", or else of the only one with a name such as "email".
func (c columns) findUser() (int, error) {
	var candidates []int
	for i, meaning := range c.meanings {
		if meaning.Field != fields.User {
			continue
		}
		if meaning.Match == fields.Exact {
			return i, nil
		}
		if meaning.Match == fields.Alias {
			candidates = append(candidates, i)
		}
	}
	switch len(candidates) {
	case 1:
		return candidates[0], nil
	case 0:
		return -1, errors.New("no column names the user; " + c.describe() + "; call the right one user")
	default:
		return -1, errors.New("several columns could name the user; " + c.describe() + "; call the right one user")
	}
}

// describe lists the columns' names for a message, without those that are not safe to print.
func (c columns) describe() string {
	var names []string
	for _, name := range c.names {
		printable := fields.Printable(name)
		if printable != "" && len(names) < maxListedColumns {
			names = append(names, printable)
		}
	}
	return "the columns are " + strings.Join(names, ", ")
}

// isRead reports whether the column at i is used. Of the columns that could name the user, only one is.
func (c columns) isRead(i int) bool {
	meaning := c.meanings[i]
	return meaning.Known() && (meaning.Field != fields.User || i == c.user)
}

func (c columns) hasToken() bool {
	return slices.ContainsFunc(c.meanings, func(m fields.Meaning) bool { return m.Known() && isToken(m.Field) })
}

// countKnown returns how many of the columns have a name that is known.
func (c columns) countKnown() int {
	count := 0
	for _, meaning := range c.meanings {
		if meaning.Known() {
			count++
		}
	}
	return count
}

// minCells returns how many cells a row must have to reach the last column that is read.
func (c columns) minCells() int {
	count := 0
	for i := range c.names {
		if c.isRead(i) {
			count = i + 1
		}
	}
	return count
}

// duplicates returns the fields whose exact name more than one column has.
func (c columns) duplicates() []fields.Field {
	var duplicates []fields.Field
	for i, meaning := range c.meanings {
		if meaning.Match == fields.Exact && slices.Contains(c.meanings[:i], meaning) {
			duplicates = append(duplicates, meaning.Field)
		}
	}
	return duplicates
}

// collect sorts one row's values into their fields. pairs must be in the columns' order, and may stop short.
func (c columns) collect(pairs []fields.Pair) (cells fields.Set, errs []error) {
	for i, pair := range pairs {
		pair.Text = unwrapCell(pair.Text)
		if i == c.user {
			cells.Text[fields.User] = pair.Text
			continue
		}
		if err := cells.Add(pair, c.meanings[i]); err != nil {
			errs = append(errs, err)
		}
	}
	return cells, errs
}

// unwrapCell removes padding, and the ="…" that an export puts around a cell to keep a spreadsheet from
// reading it as a number.
func unwrapCell(cell string) string {
	cell = strings.TrimSpace(cell)
	if inner, ok := strings.CutPrefix(cell, `="`); ok && strings.HasSuffix(inner, `"`) {
		return strings.TrimSuffix(inner, `"`)
	}
	return cell
}
