package links

import (
	"bytes"
	"encoding/json"
	"io"
)

const (
	// longestKey is "links" with every letter written as an escape.
	longestKey = len(`""`) + len("links")*len(`\u0000`)
	// longestLink is far beyond any URL that a server takes.
	longestLink = 64 << 10
)

// A Scanner finds the strings directly in a JSON document's top-level
// "links" object, and copies every other byte. It holds one such string or one
// key at most, whatever the document's size. encoding/json cannot do that job:
// it would hold each value whole, and not give back the bytes that it read.
type Scanner struct {
	// Rewrite is given each link, and returns what is to stand in its place.
	Rewrite func(string) string
	// MustClose makes a document that ends while still open an error.
	MustClose bool

	depth     int
	topObject bool // the document is an object
	linksKey  bool // the last top-level key was "links"
	inLinks   bool // the open value at depth 2 is that key's object
	isValue   bool // the last punctuation was a colon

	inString, escaped bool
	// holding is how long the open string may grow in held. Zero copies it straight through.
	holding int
	held    []byte
}

// Edit appends to out what the next piece of the document becomes, or returns the
// piece itself if it stays as it is. It may hold some of it back until the last.
func (s *Scanner) Edit(out, piece []byte, last bool) ([]byte, error) {
	copied := 0 // piece[:copied] is in out
	opened := 0 // where the string that is being held begins, or goes on
	for i := 0; i < len(piece); i++ {
		switch {
		case s.depth > 2:
			i = s.skipNested(piece, i)
		case !s.inString:
			if s.structure(piece[i]) {
				opened = i
			}
		default:
			if i = s.skipString(piece, i); s.holding == 0 || s.inString {
				continue
			}
			if len(s.held) > 0 {
				s.held, copied = append(s.held, piece[:i+1]...), i+1
				out = s.release(out)
			} else if link, changed := s.rewritten(piece[opened : i+1]); changed {
				out, copied = appendQuoted(append(out, piece[copied:opened]...), link), i+1
			}
		}
	}
	switch {
	case s.holding > 0:
		out = append(out, piece[copied:opened]...)
		if s.held = append(s.held, piece[opened:]...); last || len(s.held) > s.holding {
			out = s.release(out)
		}
	case len(out) > 0:
		out = append(out, piece[copied:]...)
	default:
		out = piece
	}
	if last && s.MustClose && s.depth > 0 {
		return out, io.ErrUnexpectedEOF
	}
	return out, nil
}

// structure takes a byte outside any string, and reports whether it opens one to hold.
func (s *Scanner) structure(b byte) (hold bool) {
	switch b {
	case '"':
		s.inString = true
		if s.depth == 1 && s.topObject && !s.isValue {
			s.holding = longestKey
		} else if s.depth == 2 && s.inLinks && s.isValue {
			s.holding = longestLink
		}
		return s.holding > 0
	case '{', '[':
		if s.depth++; s.depth == 1 {
			s.topObject, s.linksKey = b == '{', false
		} else if s.depth == 2 {
			s.inLinks = s.linksKey && b == '{'
		}
		s.isValue = false
	case '}', ']':
		s.depth--
	case ':', ',':
		s.isValue = b == ':'
	}
	return false
}

// rewritten ends the hold on a string, and returns the link to put in its place, if any.
func (s *Scanner) rewritten(literal []byte) (link string, changed bool) {
	text, valid := []byte(nil), false
	if !s.inString && len(literal) <= s.holding {
		text, valid = unquote(make([]byte, 0, 256), literal)
	}
	if s.holding = 0; s.depth == 1 {
		s.linksKey = valid && string(text) == "links"
	} else if valid {
		link = s.Rewrite(string(text))
		changed = link != string(text)
	}
	return link, changed
}

// release appends the string in held, rewritten if it is a whole link.
func (s *Scanner) release(out []byte) []byte {
	literal := s.held
	s.held = s.held[:0]
	if link, changed := s.rewritten(literal); changed {
		return appendQuoted(out, link)
	}
	return append(out, literal...)
}

// unquote decodes a JSON string, into text if that has room.
func unquote(text, literal []byte) (_ []byte, valid bool) {
	// Harvest's links have this one escape, and encoding/json is slow to start.
	for part := range bytes.SplitSeq(literal[1:len(literal)-1], []byte(`\u0026`)) {
		text = append(append(text, part...), '&')
	}
	if text = text[:len(text)-1]; needsNoEscape(text) {
		return text, true
	}
	var decoded string
	err := json.Unmarshal(literal, &decoded)
	return []byte(decoded), err == nil
}

func needsNoEscape(text []byte) bool {
	for _, c := range text {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}

func appendQuoted(out []byte, text string) []byte {
	if needsNoEscape([]byte(text)) {
		return append(append(append(out, '"'), text...), '"')
	}
	buffer := bytes.NewBuffer(out)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	// Neither a string nor a buffer can make it fail.
	_ = encoder.Encode(text)
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
}
