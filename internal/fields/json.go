package fields

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
)

// ErrNoObject is for input that has no fields at all.
var ErrNoObject = errors.New("it is not one JSON object")

// Pairs returns the fields of a JSON object, in order of their names.
func Pairs(data []byte) (pairs []Pair, _ error) {
	var object map[string]json.RawMessage
	if json.Unmarshal(bytes.TrimPrefix(data, []byte("\uFEFF")), &object) != nil {
		return nil, ErrNoObject
	}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		p, value := Pair{Name: name}, object[name]
		switch value[0] {
		case '"', 'n':
			// It has been parsed once already.
			_ = json.Unmarshal(value, &p.Text)
		case '{', '[':
			p.Mistyped = true
		case 't', 'f':
			// A flag such as "expires": false holds no token and no time.
			p.Mistyped = Named(name).Kind == Exact
		default:
			p.Text = string(value)
		}
		pairs = append(pairs, p)
		if value[0] == '{' {
			pairs = append(pairs, buried(name, value)...)
		}
	}
	return pairs, nil
}

// buried returns a lookalike for each token or expiry just below the top level, where none is read.
func buried(parent string, value json.RawMessage) (pairs []Pair) {
	var inner map[string]json.RawMessage
	_ = json.Unmarshal(value, &inner)
	for _, name := range slices.Sorted(maps.Keys(inner)) {
		if m := Named(name); m.Known() && m.Field != User && m.Field != Account && string(inner[name]) != "null" {
			pairs = append(pairs, Pair{Name: parent + "." + name, Mistyped: true})
		}
	}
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
