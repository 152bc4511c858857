package importer

import (
	"errors"
	"slices"
	"strings"

	"harvest-proxy/internal/fields"
)

// columns is what each of a table's columns, or of an object's fields, stands for.
type columns struct {
	names    []string
	meanings []fields.Meaning
	// user is a position, if noUser is nil.
	user   int
	noUser error
}

func columnsNamed(names []string) columns {
	c := columns{names: names}
	var usual []int
	for i, name := range names {
		if c.meanings = append(c.meanings, fields.Named(name)); c.meanings[i] == (fields.Meaning{Field: fields.User, Kind: fields.Usual}) {
			usual = append(usual, i)
		}
	}
	switch c.user = slices.Index(c.meanings, fields.Meaning{Field: fields.User, Kind: fields.Exact}); {
	case c.user >= 0:
	case len(usual) == 1:
		c.user = usual[0]
	case len(usual) == 0:
		c.noUser = errors.New("no column names the user; " + c.seen() + "; call the right one user")
	default:
		c.noUser = errors.New("several columns could name the user; " + c.seen() + "; call the right one user")
	}
	return c
}

func (c columns) seen() string {
	var names []string
	for _, name := range c.names {
		if name = fields.Printable(name); name != "" && len(names) < 30 {
			names = append(names, name)
		}
	}
	return "the columns are " + strings.Join(names, ", ")
}

// reads reports whether the column at i is used.
func (c columns) reads(i int) bool {
	return c.meanings[i].Known() && (c.meanings[i].Field != fields.User || i == c.user)
}

func (c columns) haveToken() bool {
	return slices.ContainsFunc(c.meanings, func(m fields.Meaning) bool {
		return m.Known() && (m.Field == fields.Access || m.Field == fields.Refresh)
	})
}

// repeated returns the fields whose own name two columns have.
func (c columns) repeated() (twice []fields.Field) {
	for i, m := range c.meanings {
		if m.Kind == fields.Exact && slices.Index(c.meanings, m) != i {
			twice = append(twice, m.Field)
		}
	}
	return twice
}

// cells sorts one row's values, of which there is at most one for each column.
func (c columns) cells(pairs []fields.Pair) (row cells, faults []error) {
	for i, p := range pairs {
		if p.Text = unwrap(p.Text); i == c.user {
			row.set.Text[fields.User] = p.Text
		} else if err := row.set.Add(p, c.meanings[i]); err != nil {
			faults = append(faults, err)
		}
	}
	return row, faults
}
