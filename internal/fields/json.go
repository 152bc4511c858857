package fields

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
)

// ErrNoObject is for input that has no fields at all.
var ErrNoObject = errors.New("it is not one JSON object")

// Pairs returns the fields of a JSON object in their order, repeated ones too. A token or an
// expiry further down, where none is read, comes as a mistyped pair under its whole path.
func Pairs(data []byte) ([]Pair, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	if !json.Valid(data) || data[0] != '{' {
		return nil, ErrNoObject
	}
	// Nothing can fail in JSON that is valid.
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	_, _ = decoder.Token()
	return members(decoder, "", true), nil
}

// members reads to the end of an object or an array whose start has been read.
func members(decoder *json.Decoder, path string, object bool) (pairs []Pair) {
	for decoder.More() {
		var name string
		if object {
			key, _ := decoder.Token()
			name, _ = key.(string)
		}
		p, below := Pair{Name: name}, []Pair(nil)
		switch token, _ := decoder.Token(); value := token.(type) {
		case string:
			p.Text = value
		case json.Number:
			p.Text = value.String()
		case bool:
			// A flag such as "expires": false holds no token and no time.
			p.Mistyped = Named(name).Kind == Exact
		case json.Delim:
			p.Mistyped, below = true, members(decoder, strings.TrimSuffix(path+name, ".")+".", value == '{')
		}
		if path == "" {
			pairs = append(pairs, p)
		} else if m := Named(name); m.Kind != Unknown && m.Field != User && m.Field != Account && Clean(p.Text) != "" {
			pairs = append(pairs, Pair{Name: path + name, Mistyped: true})
		}
		pairs = append(pairs, below...)
	}
	_, _ = decoder.Token()
	return pairs
}

// FromJSON reads one grant.
func FromJSON(data []byte) (Values, error) {
	pairs, err := Pairs(data)
	var s Set
	for i := 0; err == nil && i < len(pairs); i++ {
		err = s.Add(pairs[i], Named(pairs[i].Name))
	}
	if err != nil {
		return Values{}, err
	}
	v, faults := s.Read()
	if len(faults) > 0 {
		return Values{}, faults[0]
	}
	return v, nil
}
