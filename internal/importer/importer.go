// Package importer reads grants from files as databases and spreadsheets write
// them. It takes every form that has one meaning, and guesses at none that has two.
package importer

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"harvest-proxy/tokenstore"
)

// MaxSize is the largest file that may be read: about a million rows.
const MaxSize = 256 << 20

// A File is what was read. It must not be imported if it has Problems.
type File struct {
	// Rows has each user once, in the file's order.
	Rows     []Row
	Problems []Problem
	// Repeated counts the rows that said again what another had said.
	Repeated int
	// Ignored names the first few columns that are not a grant's.
	Ignored []string

	check func(tokenstore.Grant) error
	rowOf map[string]int
}

// A Row is one user's grant.
type Row struct {
	Line  int
	User  string
	Grant tokenstore.Grant
}

// A Problem quotes no cell, since a token may have slipped into any of them.
type Problem struct {
	Line  int
	Cause string
}

// A field is a column that the importer knows.
type field int

const (
	userField field = iota
	accessField
	refreshField
	expiryField
	accountField
	fieldCount
)

var fieldNames = [fieldCount]string{"user", "access_token", "refresh_token", "expires_at", "account_id"}

// cells is one row's text, by field.
type cells [fieldCount]string

var startsAsJSON = regexp.MustCompile(`^\s*(\{|\[\s*[{\]])`)

// Read reads a whole file. check may find fault with a grant that is otherwise sound.
func Read(data []byte, check func(tokenstore.Grant) error) *File {
	f := &File{check: check, rowOf: map[string]int{}}
	switch text := Decode(data); {
	case bytes.IndexByte(text, 0) >= 0:
		before, _, _ := bytes.Cut(text, []byte{0})
		f.report(1+bytes.Count(before, []byte("\n")), "this is not a text file: it holds a zero byte; if it is a workbook, save it as CSV")
	case startsAsJSON.Match(text):
		f.readJSON(text)
	default:
		f.readTable(text)
	}
	if len(f.Rows)+len(f.Problems) == 0 {
		f.report(1, "the file holds no grants")
	}
	return f
}

func (f *File) report(line int, cause string) { f.Problems = append(f.Problems, Problem{line, cause}) }

// fieldNamed finds a column's field, whatever its case, spacing and punctuation.
func fieldNamed(name string) (_ field, known bool) {
	bare := func(name string) string {
		return strings.Map(func(r rune) rune {
			if unicode.IsLetter(r) || unicode.IsDigit(r) {
				return unicode.ToLower(r)
			}
			return -1
		}, name)
	}
	at := slices.Index([]string{"user", "accesstoken", "refreshtoken", "expiresat", "accountid"}, bare(name))
	return field(at), at >= 0
}

var wordsOnly = regexp.MustCompile(`^[\pL _.-]{1,32}$`)

// ignore notes an unknown column, in case it is a known one misspelled. A name
// that could be a token is not repeated.
func (f *File) ignore(name string) {
	if name = strings.TrimSpace(name); len(f.Ignored) < 10 && !slices.Contains(f.Ignored, name) && wordsOnly.MatchString(name) {
		f.Ignored = append(f.Ignored, name)
	}
}

func (f *File) add(line int, c cells) {
	row, causes := c.row(f.check)
	for _, cause := range causes {
		f.report(line, cause)
	}
	if len(causes) > 0 {
		return
	}
	at, seen := f.rowOf[row.User]
	switch {
	case !seen:
		row.Line, f.rowOf[row.User] = line, len(f.Rows)
		f.Rows = append(f.Rows, row)
	case f.Rows[at].Grant == row.Grant:
		f.Repeated++
	default:
		f.report(line, fmt.Sprintf("this user is also on line %d, with different tokens or details; keep only the newer row", f.Rows[at].Line))
	}
}
