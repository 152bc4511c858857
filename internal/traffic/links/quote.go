package links

import (
	"bytes"
	"encoding/json"
)

// unquote decodes a JSON string, quotes included. It uses buffer, which must be empty, if that has room.
func unquote(buffer, literal []byte) (text []byte, valid bool) {
	// Harvest's links have only this one escape, and encoding/json is slow to start.
	text = buffer
	for part := range bytes.SplitSeq(literal[1:len(literal)-1], []byte(`\u0026`)) {
		text = append(text, part...)
		text = append(text, '&')
	}
	// No "&" follows the last part.
	text = text[:len(text)-1]
	if needsNoEscape(text) {
		return text, true
	}
	var decoded string
	err := json.Unmarshal(literal, &decoded)
	return []byte(decoded), err == nil
}

// appendQuoted appends text to out as a JSON string.
func appendQuoted(out []byte, text string) []byte {
	if needsNoEscape([]byte(text)) {
		out = append(out, '"')
		out = append(out, text...)
		return append(out, '"')
	}
	buffer := bytes.NewBuffer(out)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	// Neither a string nor a buffer can make it fail.
	_ = encoder.Encode(text)
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
}

// needsNoEscape reports whether text is printable ASCII that a JSON string can hold as it is.
func needsNoEscape(text []byte) bool {
	for _, c := range text {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}
