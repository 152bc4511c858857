package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"

	"harvest-proxy/internal/fields"
)

const notJSON = "this is not valid JSON"

func (f *File) readJSON(text []byte) {
	text = bytes.TrimRight(text, " \t\n")
	start := bytes.TrimLeft(text, " \t\n")
	first, _, _ := bytes.Cut(start, []byte("\n"))
	// An array, or an object laid out over several lines, cannot be read line by line.
	if start[0] == '[' || len(bytes.TrimSpace(first)) == 1 {
		f.readValues(text, 1, start[0] == '[')
		return
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		f.readValues(bytes.TrimSpace(line), number, false)
	}
}

// readValues reads the objects of an array, or objects one after another, from
// text that starts on the given line. Nothing can be read past a syntax error.
func (f *File) readValues(text []byte, line int, array bool) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	var counted int
	lineAt := func(offset int) int {
		line, counted = line+bytes.Count(text[counted:offset], []byte("\n")), offset
		return line
	}
	var err error
	if array {
		_, err = decoder.Token()
	}
	for err == nil && decoder.More() {
		var value json.RawMessage
		if err = decoder.Decode(&value); err == nil {
			f.readObject(value, lineAt(int(decoder.InputOffset())-len(value)))
		}
	}
	if err == nil && array {
		_, err = decoder.Token()
	}
	if rest := text[decoder.InputOffset():]; err != nil || len(rest) > 0 {
		// A Decoder's offsets leave out what Token has read, so the whole is parsed again to place the error.
		at := len(text) - len(bytes.TrimLeft(rest, " \t\n,"))
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok && array {
			at = max(counted, int(syntax.Offset)-1)
		}
		f.report(lineAt(at), notJSON)
	}
}

func (f *File) readObject(value []byte, line int) {
	pairs, err := fields.Pairs(value)
	if err != nil {
		f.report(line, "each grant must be a JSON object")
		return
	}
	// Most files repeat one set of names.
	if !slices.EqualFunc(pairs, f.lastColumns.names, func(p fields.Pair, name string) bool { return p.Name == name }) {
		names := make([]string, len(pairs))
		for i, p := range pairs {
			names[i] = p.Name
		}
		f.lastColumns = columnsNamed(names)
		f.ignore(f.lastColumns)
	}
	switch c := f.lastColumns; {
	case len(pairs) == 0:
	case c.noUser != nil:
		f.report(line, c.noUser.Error())
	case slices.Contains(c.repeated(), fields.User):
		f.report(line, "user is given twice")
	default:
		f.add(line, c, pairs)
	}
}
