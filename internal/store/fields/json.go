package fields

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
)

// ErrNoObject is for input that has no fields at all.
var ErrNoObject = errors.New("it is not one JSON object")

// Pairs returns the fields of a JSON object in their order, repeated ones too. Nested fields are not read.
// One that looks like a token or an expiry is returned as a mistyped pair, named by its whole path, so that it is noticed.
func Pairs(data []byte) ([]Pair, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	if !json.Valid(data) || data[0] != '{' {
		return nil, ErrNoObject
	}
	// Nothing can fail in JSON that is valid.
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	_, _ = decoder.Token()
	return readMembers(decoder, "", true), nil
}

// readMembers reads to the end of an object or an array whose start has been read.
func readMembers(decoder *json.Decoder, path string, object bool) (pairs []Pair) {
	for decoder.More() {
		var name string
		if object {
			key, _ := decoder.Token()
			name, _ = key.(string)
		}
		p := Pair{Name: name}
		var nested []Pair
		token, _ := decoder.Token()
		switch value := token.(type) {
		case string:
			p.Text = value
		case json.Number:
			p.Text = value.String()
		case bool:
			// A flag such as "expires": false holds no token and no time.
			p.Mistyped = Classify(name).Match == Exact
		case json.Delim:
			p.Mistyped = true
			nestedPath := strings.TrimSuffix(path+name, ".") + "."
			nested = readMembers(decoder, nestedPath, value == '{')
		}
		if path == "" {
			pairs = append(pairs, p)
		} else if m := Classify(name); m.Match != Unknown && m.Field.isTokenOrExpiry() && Clean(p.Text) != "" {
			pairs = append(pairs, Pair{Name: path + name, Mistyped: true})
		}
		pairs = append(pairs, nested...)
	}
	_, _ = decoder.Token()
	return pairs
}

// FromJSON reads one grant.
func FromJSON(data []byte) (Values, error) {
	pairs, err := Pairs(data)
	if err != nil {
		return Values{}, err
	}
	var s Set
	for _, p := range pairs {
		if err := s.Add(p, Classify(p.Name)); err != nil {
			return Values{}, err
		}
	}
	v, faults := s.Read()
	if len(faults) > 0 {
		return Values{}, faults[0]
	}
	return v, nil
}
