package importer

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// titleLines is how far down the header is looked for.
const titleLines = 50

// A header says where each field is in a table's rows.
type header struct {
	delimiter rune
	names     []string
	// column holds a position, or -1 for a field that is absent.
	column [fieldCount]int
}

func (f *File) readTable(text []byte) {
	line := 1
	for first := range bytes.Lines(text) {
		text = text[len(first):]
		if h, ok := parseHeader(first); ok {
			f.readRows(h, text, line)
			return
		}
		if line++; line > titleLines {
			break
		}
	}
	f.report(1, "no header found: one row must name the columns user and access_token or refresh_token, between commas, semicolons or tabs")
}

func newReader(text []byte, delimiter rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord = delimiter, -1
	// With tabs, trimming would swallow empty cells.
	r.TrimLeadingSpace = delimiter != '\t'
	return r
}

func parseHeader(line []byte) (header, bool) {
	for _, delimiter := range ",;\t|" {
		names, err := newReader(line, delimiter).Read()
		h := header{delimiter: delimiter, names: names}
		for want := range fieldCount {
			h.column[want] = slices.IndexFunc(names, func(name string) bool {
				got, known := fieldNamed(name)
				return known && got == want
			})
		}
		if err == nil && h.column[userField] >= 0 && (h.column[accessField] >= 0 || h.column[refreshField] >= 0) {
			return h, true
		}
	}
	return header{}, false
}

func (f *File) readRows(h header, text []byte, headerLine int) {
	for i, name := range h.names {
		if which, known := fieldNamed(name); !known {
			f.ignore(name)
		} else if h.column[which] != i {
			f.report(headerLine, "two columns are named "+fieldNames[which]+"; remove one")
		}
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
	case len(record) <= slices.Max(h.column[:]), len(record) > len(h.names) && !blank(record[len(h.names):]):
		f.report(line, fmt.Sprintf("the row has %d cells, and the header %d", len(record), len(h.names)))
	default:
		var c cells
		for which, column := range h.column {
			if column >= 0 {
				c[which] = record[column]
			}
		}
		f.add(line, c)
	}
}
