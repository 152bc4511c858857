package importer

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"harvest-proxy/internal/store/fields"
)

// maxHeaderLine is the last line on which the header is looked for. The lines above a header are a title.
const maxHeaderLine = 50

// unnamedColumn stands in File.Ignored for any column that has values but no name.
const unnamedColumn = "one with no name"

// A header is the row that names a table's columns.
type header struct {
	columns
	delimiter rune
}

// readTable finds the header, and reads the rows below it. If no line will do as the header, it reports
// what is wrong with the line that has the most known names.
func (p *parser) readTable(text []byte) {
	closest := Problem{
		Line: 1,
		Cause: "no header found: one row must name the columns user and access_token or refresh_token, " +
			"between commas, semicolons or tabs",
	}
	closestKnown := 0
	lineNumber := 0
	rest := text
	for line := range bytes.Lines(text) {
		lineNumber++
		if lineNumber > maxHeaderLine {
			break
		}
		rest = rest[len(line):]
		h := parseHeader(line)
		err := h.validate()
		if err == nil {
			p.readRows(h, rest, lineNumber)
			return
		}
		if known := h.countKnown(); known > closestKnown {
			closest = Problem{Line: lineNumber, Cause: err.Error()}
			closestKnown = known
		}
	}
	p.report(closest.Line, closest.Cause)
}

// parseHeader splits line at the delimiter that gives the most known names. If none gives any, the header has no columns.
func parseHeader(line []byte) header {
	var best header
	for _, delimiter := range ",;\t|" {
		names, err := newCSVReader(line, delimiter).Read()
		if err != nil || len(names) < 2 {
			continue
		}
		h := header{columns: newColumns(names), delimiter: delimiter}
		if h.countKnown() > best.countKnown() {
			best = h
		}
	}
	return best
}

// validate returns an error unless the header has columns for a token and the user.
func (h header) validate() error {
	if !h.hasToken() {
		return errors.New("no column is called access_token or refresh_token; " + h.describe())
	}
	return h.userErr
}

func newCSVReader(text []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(text))
	reader.Comma = delimiter
	// Rows may have any number of cells here. readRow judges that.
	reader.FieldsPerRecord = -1
	// With tabs, trimming would swallow empty cells.
	reader.TrimLeadingSpace = delimiter != '\t'
	return reader
}

// readRows reads text, which is all that follows the header.
func (p *parser) readRows(h header, text []byte, headerLine int) {
	p.noteIgnored(h.columns)
	for _, field := range h.duplicates() {
		p.report(headerLine, "two columns are named "+field.String()+"; remove one")
	}
	reader := newCSVReader(text, h.delimiter)
	for {
		record, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if parseErr, ok := errors.AsType[*csv.ParseError](err); ok {
			p.report(headerLine+parseErr.StartLine,
				`a quote is stray or not closed; put the whole cell in quotes, and write "" for a quote within it`)
			continue
		}
		line, _ := reader.FieldPos(0)
		p.readRow(h, record, headerLine+line)
	}
}

func (p *parser) readRow(h header, record []string, line int) {
	// The header comes again where two exports were joined.
	if allBlank(record) || slices.Equal(record, h.names) {
		return
	}
	// A cell too few or too many may have moved the others into the wrong columns.
	tooFew := len(record) < h.minCells()
	tooMany := len(record) > len(h.names) && !allBlank(record[len(h.names):])
	if tooFew || tooMany {
		p.report(line, fmt.Sprintf("the row has %d cells, and the header %d", len(record), len(h.names)))
		return
	}
	pairs := make([]fields.Pair, min(len(record), len(h.names)))
	for i := range pairs {
		pairs[i] = fields.Pair{Name: h.names[i], Text: record[i]}
		valueHasNoName := isBlank(h.names[i]) && !isBlank(record[i])
		if valueHasNoName && !slices.Contains(p.file.Ignored, unnamedColumn) {
			p.file.Ignored = append(p.file.Ignored, unnamedColumn)
		}
	}
	p.addRow(line, h.columns, pairs)
}

func isBlank(cell string) bool { return strings.TrimSpace(cell) == "" }

func allBlank(cells []string) bool { return isBlank(strings.Join(cells, "")) }
