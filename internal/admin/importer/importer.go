// Package importer reads grants from files as databases and spreadsheets write them: CSV (table.go), and
// JSON or JSON Lines (json.go). It accepts every form that has one meaning, and guesses at none that has two.
//
// Both formats are reduced to rows of names and values. The names say which field each value is (columns.go),
// and each row is then checked and made into a grant (row.go). Reading goes on after a problem, so that one
// run reports them all.
package importer

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/base/text"
	"harvest-proxy/internal/store/fields"
	"harvest-proxy/tokenstore"
)

// MaxSize is the largest file that may be read: about a million rows.
const MaxSize = 256 << 20

// maxIgnored is how many named columns File.Ignored lists.
const maxIgnored = 10

// A File is what was read. It must not be imported if it has Problems.
type File struct {
	// Rows has each user once, in the file's order.
	Rows     []Row
	Problems []Problem
	// Repeated counts the rows that had the same user and grant as an earlier row.
	Repeated int
	// Ignored names the first few columns that were not read.
	Ignored []string
}

// A Row is one user's grant.
type Row struct {
	Line  int
	User  string
	Grant tokenstore.Grant
}

// A Problem is one thing that is wrong with a file. It quotes no cell, since a token may have ended up in any of them.
type Problem struct {
	Line  int
	Cause string
}

// A parser fills a File.
type parser struct {
	file  *File
	check func(tokenstore.Grant) error
	// now is when the file was read, from which expires_in counts.
	now time.Time

	// These hold positions in file.Rows.
	rowByUser         map[string]int
	rowByRefreshToken map[tokenDigest]int
	// reportedOnce has the causes that reportOnce has reported.
	reportedOnce map[string]bool
	// lastColumns are those of the last JSON object.
	lastColumns columns
}

// A tokenDigest is the first half of a token's SHA-256 hash, which takes less memory than the token.
type tokenDigest [16]byte

func digestOf(token string) tokenDigest {
	sum := sha256.Sum256([]byte(token))
	return tokenDigest(sum[:])
}

var jsonStartPattern = text.CompileLazily(`^\s*(\{|\[\s*[{\]])`)

// Read reads a whole file. It calls check with each grant, and reports an error from check as a Problem.
func Read(data []byte, check func(tokenstore.Grant) error) *File {
	p := &parser{
		file:              &File{},
		check:             check,
		now:               time.Now(),
		rowByUser:         map[string]int{},
		rowByRefreshToken: map[tokenDigest]int{},
		reportedOnce:      map[string]bool{},
	}
	data = text.Decode(data)
	zeroByte := bytes.IndexByte(data, 0)
	switch {
	case zeroByte >= 0:
		line := 1 + bytes.Count(data[:zeroByte], []byte("\n"))
		p.report(line, "this is not a text file: it holds a zero byte; "+
			"if it is a workbook, save it as CSV, and if it is compressed, decompress it")
	case len(bytes.TrimSpace(data)) == 0:
		p.report(1, "the file is empty")
	case jsonStartPattern().Match(data):
		p.readJSON(data)
	default:
		p.readTable(data)
	}
	if len(p.file.Rows) == 0 && len(p.file.Problems) == 0 {
		p.report(1, "the file holds no grants")
	}
	return p.file
}

func (p *parser) report(line int, cause string) {
	p.file.Problems = append(p.file.Problems, Problem{Line: line, Cause: cause})
}

// reportOnce is report for a problem with a whole column, which every row would repeat.
func (p *parser) reportOnce(line int, cause string) {
	if !p.reportedOnce[cause] {
		p.reportedOnce[cause] = true
		p.report(line, cause)
	}
}

func (p *parser) reportErrors(line int, errs []error) {
	for _, err := range errs {
		if _, aboutColumn := errors.AsType[fields.UnreadError](err); aboutColumn {
			p.reportOnce(line, err.Error())
		} else {
			p.report(line, err.Error())
		}
	}
}

// noteIgnored lists the columns that are not read, in case one of them is a known name misspelled.
func (p *parser) noteIgnored(c columns) {
	for i, name := range c.names {
		if len(p.file.Ignored) >= maxIgnored {
			return
		}
		if c.isRead(i) || slices.Contains(p.file.Ignored, strings.TrimSpace(name)) {
			continue
		}
		if printable := fields.Printable(name); printable != "" {
			p.file.Ignored = append(p.file.Ignored, printable)
		}
	}
}

// addRow adds the grant in one table row or JSON object to the file, or reports all that is wrong with it.
func (p *parser) addRow(line int, c columns, pairs []fields.Pair) {
	cells, errs := c.collect(pairs)
	if len(errs) > 0 {
		p.reportErrors(line, errs)
		return
	}
	row, refreshToken, errs := p.parseRow(line, cells)
	if len(errs) > 0 {
		p.reportErrors(line, errs)
		return
	}
	p.addUnique(row, refreshToken)
}

// addUnique adds row, unless an earlier row has its user or its refresh token.
func (p *parser) addUnique(row Row, refreshToken string) {
	if i, seen := p.rowByUser[row.User]; seen {
		earlier := p.file.Rows[i]
		if earlier.Grant == row.Grant {
			p.file.Repeated++
			return
		}
		const format = "this user is also on line %d, with different tokens or details; keep only the newer row"
		p.report(row.Line, fmt.Sprintf(format, earlier.Line))
		return
	}
	if refreshToken != "" {
		digest := digestOf(refreshToken)
		if i, seen := p.rowByRefreshToken[digest]; seen {
			const format = "this refresh token is also on line %d, for another user; it works only once, so keep one of the two"
			p.report(row.Line, fmt.Sprintf(format, p.file.Rows[i].Line))
			return
		}
		p.rowByRefreshToken[digest] = len(p.file.Rows)
	}
	p.rowByUser[row.User] = len(p.file.Rows)
	p.file.Rows = append(p.file.Rows, row)
}
