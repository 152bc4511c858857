package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"

	"harvest-proxy/internal/store/fields"
)

// readJSON reads an array of objects, or objects one after another. text must not be blank.
func (p *parser) readJSON(text []byte) {
	text = bytes.TrimRight(text, " \t\n")
	start := bytes.TrimLeft(text, " \t\n")
	firstLine, _, _ := bytes.Cut(start, []byte("\n"))
	isArray := start[0] == '['
	// A brace on a line of its own starts an object that is laid out over several lines.
	isMultiline := len(bytes.TrimSpace(firstLine)) == 1
	if isArray || isMultiline {
		p.readValues(text, 1, isArray)
		return
	}
	// JSON Lines is read line by line, so that a syntax error does not hide the problems after it.
	lineNumber := 0
	for line := range bytes.Lines(text) {
		lineNumber++
		p.readValues(bytes.TrimSpace(line), lineNumber, false)
	}
}

// readValues reads the objects in text, which starts on firstLine of the file. Nothing can be read past a syntax error.
func (p *parser) readValues(text []byte, firstLine int, isArray bool) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	lines := lineCounter{text: text, line: firstLine}
	err := decodeEach(decoder, isArray, func(value []byte, offset int) {
		line := lines.advanceTo(offset)
		p.readObject(value, line)
	})
	unread := text[decoder.InputOffset():]
	if err == nil && len(unread) == 0 {
		return
	}

	errorOffset := len(text) - len(bytes.TrimLeft(unread, " \t\n,"))
	if isArray {
		// The offset in a Decoder's error leaves out what Token has read, so the whole is parsed again to place the error.
		err := json.Unmarshal(text, new(json.RawMessage))
		if syntaxErr, ok := errors.AsType[*json.SyntaxError](err); ok {
			errorOffset = max(lines.offset, int(syntaxErr.Offset)-1)
		}
	}
	line := lines.advanceTo(errorOffset)
	p.report(line, "this is not valid JSON")
}

// decodeEach calls handle with each value of an array or a sequence, and the offset at which the value starts.
func decodeEach(decoder *json.Decoder, isArray bool, handle func(value []byte, offset int)) error {
	if isArray {
		// This reads the opening bracket.
		if _, err := decoder.Token(); err != nil {
			return err
		}
	}
	for decoder.More() {
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return err
		}
		handle(value, int(decoder.InputOffset())-len(value))
	}
	if isArray {
		// This reads the closing bracket.
		_, err := decoder.Token()
		return err
	}
	return nil
}

// A lineCounter turns offsets in text into line numbers. It only moves forwards, so it reads text once.
type lineCounter struct {
	text   []byte
	offset int
	// line is the line that offset is on.
	line int
}

// advanceTo moves to offset, and returns its line.
func (c *lineCounter) advanceTo(offset int) int {
	c.line += bytes.Count(c.text[c.offset:offset], []byte("\n"))
	c.offset = offset
	return c.line
}

func (p *parser) readObject(value []byte, line int) {
	pairs, err := fields.Pairs(value)
	if err != nil {
		p.report(line, "each grant must be a JSON object")
		return
	}
	c := p.columnsOf(pairs)
	switch {
	case len(pairs) == 0:
		// An empty object is skipped, as an empty row is.
	case c.userErr != nil:
		p.report(line, c.userErr.Error())
	case slices.Contains(c.duplicates(), fields.User):
		p.report(line, "user is given twice")
	default:
		p.addRow(line, c, pairs)
	}
}

// columnsOf returns the columns of one object. Most files repeat one set of names, so those of the last object are reused.
func (p *parser) columnsOf(pairs []fields.Pair) columns {
	hasName := func(pair fields.Pair, name string) bool { return pair.Name == name }
	if slices.EqualFunc(pairs, p.lastColumns.names, hasName) {
		return p.lastColumns
	}
	names := make([]string, len(pairs))
	for i, pair := range pairs {
		names[i] = pair.Name
	}
	p.lastColumns = newColumns(names)
	p.noteIgnored(p.lastColumns)
	return p.lastColumns
}
