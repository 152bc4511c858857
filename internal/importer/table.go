package importer

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"harvest-proxy/internal/fields"
)

// titleLines is how far down the header is looked for.
const titleLines = 50

const unnamed = "one with no name"

// A header is the row that names a table's columns.
type header struct {
	delimiter rune
	columns
}

func (f *File) readTable(text []byte) {
	line := 1
	closest := Problem{1, "no header found: one row must name the columns user and access_token or refresh_token, between commas, semicolons or tabs"}
	var closestFit int
	for first := range bytes.Lines(text) {
		text = text[len(first):]
		h, fit := parseHeader(first)
		switch {
		case fit > 0 && h.haveToken() && h.noUser == nil:
			f.readRows(h, text, line)
			return
		case fit > closestFit && h.haveToken():
			closest, closestFit = Problem{line, h.noUser.Error()}, fit
		case fit > closestFit:
			closest, closestFit = Problem{line, "no column is called access_token or refresh_token; " + h.seen()}, fit
		}
		if line++; line > titleLines {
			break
		}
	}
	f.Problems = append(f.Problems, closest)
}

func newReader(text []byte, delimiter rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord = delimiter, -1
	// With tabs, trimming would swallow empty cells.
	r.TrimLeadingSpace = delimiter != '\t'
	return r
}

// parseHeader reads a line with the delimiter that gives the most known names, and returns how many that is.
func parseHeader(line []byte) (best header, fit int) {
	for _, delimiter := range ",;\t|" {
		names, err := newReader(line, delimiter).Read()
		if err != nil || len(names) < 2 {
			continue
		}
		h := header{delimiter, columnsNamed(names)}
		if known := len(slices.DeleteFunc(slices.Clone(h.meanings), func(m fields.Meaning) bool { return !m.Known() })); known > fit {
			best, fit = h, known
		}
	}
	return best, fit
}

func (f *File) readRows(h header, text []byte, headerLine int) {
	f.ignore(h.columns)
	for _, field := range h.repeated() {
		f.report(headerLine, "two columns are named "+field.String()+"; remove one")
	}
	for r := newReader(text, h.delimiter); ; {
		record, err := r.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			f.report(headerLine+broken.StartLine, `a quote is stray or not closed; put the whole cell in quotes, and write "" for a quote within it`)
			continue
		}
		line, _ := r.FieldPos(0)
		f.readRow(h, record, headerLine+line)
	}
}

func (f *File) readRow(h header, record []string, line int) {
	blank := func(cells []string) bool { return strings.TrimSpace(strings.Join(cells, "")) == "" }
	switch {
	case blank(record), slices.Equal(record, h.names):
	// A cell too few or too many may have moved the others into the wrong columns.
	case len(record) < h.needs(), len(record) > len(h.names) && !blank(record[len(h.names):]):
		f.report(line, fmt.Sprintf("the row has %d cells, and the header %d", len(record), len(h.names)))
	default:
		pairs := make([]fields.Pair, min(len(record), len(h.names)))
		for i := range pairs {
			pairs[i] = fields.Pair{Name: h.names[i], Text: record[i]}
			if blank(h.names[i:i+1]) && !blank(record[i:i+1]) && !slices.Contains(f.Ignored, unnamed) {
				f.Ignored = append(f.Ignored, unnamed)
			}
		}
		f.add(line, h.columns, pairs)
	}
}

// needs returns how many cells a row must have to reach the last column that is read.
func (h header) needs() (cells int) {
	for i := range h.names {
		if h.reads(i) {
			cells = i + 1
		}
	}
	return cells
}
