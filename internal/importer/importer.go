// Package importer reads grants from files as databases and spreadsheets write
// them. It takes every form that has one meaning, and guesses at none that has two.
package importer

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/fields"
	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/text"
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
	now   time.Time
	// These find a row by its user, and by a digest of its refresh token.
	rowOf    map[string]int
	rowWith  map[[16]byte]int
	reported map[string]bool
	// lastColumns are those of the last JSON object.
	lastColumns columns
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

var startsAsJSON = lazy.Compile(`^\s*(\{|\[\s*[{\]])`)

// Read reads a whole file. check may find fault with a grant that is otherwise sound.
func Read(data []byte, check func(tokenstore.Grant) error) *File {
	f := &File{check: check, now: time.Now(), rowOf: map[string]int{}, rowWith: map[[16]byte]int{}, reported: map[string]bool{}}
	switch data = text.Decode(data); {
	case bytes.IndexByte(data, 0) >= 0:
		before, _, _ := bytes.Cut(data, []byte{0})
		f.report(1+bytes.Count(before, []byte("\n")), "this is not a text file: it holds a zero byte; if it is a workbook, save it as CSV, and if it is compressed, unpack it")
	case len(bytes.TrimSpace(data)) == 0:
		f.report(1, "the file is empty")
	case startsAsJSON().Match(data):
		f.readJSON(data)
	default:
		f.readTable(data)
	}
	if len(f.Rows)+len(f.Problems) == 0 {
		f.report(1, "the file holds no grants")
	}
	return f
}

func (f *File) report(line int, cause string) { f.Problems = append(f.Problems, Problem{line, cause}) }

// ignore notes the columns that are not read, in case one is a known one misspelled.
func (f *File) ignore(c columns) {
	for i, name := range c.names {
		if c.reads(i) || len(f.Ignored) >= 10 || slices.Contains(f.Ignored, strings.TrimSpace(name)) {
			continue
		}
		if name = fields.Printable(name); name != "" {
			f.Ignored = append(f.Ignored, name)
		}
	}
}

// reportOnce is for a fault of a whole column, which every row would repeat.
func (f *File) reportOnce(line int, fault error) {
	if !f.reported[fault.Error()] {
		f.reported[fault.Error()] = true
		f.report(line, fault.Error())
	}
}

func (f *File) add(line int, c columns, pairs []fields.Pair) {
	cells, faults := c.cells(pairs)
	var row Row
	var refreshToken string
	if len(faults) == 0 {
		row, refreshToken, faults = cells.row(f.now, f.check)
	}
	for _, fault := range faults {
		if _, unread := errors.AsType[fields.UnreadError](fault); unread {
			f.reportOnce(line, fault)
		} else {
			f.report(line, fault.Error())
		}
	}
	if len(faults) > 0 {
		return
	}
	digest := sha256.Sum256([]byte(refreshToken))
	sharer, shared := f.rowWith[[16]byte(digest[:])]
	at, seen := f.rowOf[row.User]
	switch {
	case !seen && shared:
		f.report(line, fmt.Sprintf("this refresh token is also on line %d, for another user; it works only once, so keep one of the two", f.Rows[sharer].Line))
	case !seen:
		if refreshToken != "" {
			f.rowWith[[16]byte(digest[:])] = len(f.Rows)
		}
		row.Line, f.rowOf[row.User] = line, len(f.Rows)
		f.Rows = append(f.Rows, row)
	case f.Rows[at].Grant == row.Grant:
		f.Repeated++
	default:
		f.report(line, fmt.Sprintf("this user is also on line %d, with different tokens or details; keep only the newer row", f.Rows[at].Line))
	}
}
