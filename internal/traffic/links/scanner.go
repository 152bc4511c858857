package links

import "io"

const (
	// longestKey is the length of the key "links" with every letter written as an escape.
	longestKey = len(`""`) + len("links")*len(`\u0000`)
	// longestLink is far beyond any URL that a server takes.
	longestLink = 64 << 10
)

// A Scanner rewrites the strings that are directly in a JSON document's top-level
// "links" object, and copies every other byte. It takes the document in chunks.
//
// Two kinds of string are captured, which means read as a whole: the top-level keys, and
// the links. A captured string that spans chunks is buffered until it ends. So a Scanner
// holds one such string at most, whatever the document's size. encoding/json cannot do
// this job: it would hold each value whole, and not give back the bytes that it read.
type Scanner struct {
	// Rewrite is given each link, and returns what is to stand in its place.
	Rewrite func(string) string
	// MustClose makes it an error for the document to end inside an object or an array.
	MustClose bool

	depth     int  // how many objects and arrays are open
	topObject bool // the document is an object
	linksKey  bool // the last top-level key was "links"
	inLinks   bool // the open value at depth 2 is that key's object
	isValue   bool // the last punctuation was a colon

	inString bool
	escaped  bool // the last chunk ended with a backslash that escapes the next chunk's first byte
	// captureLimit is the most bytes of the open string that are captured. It is zero if none is being captured.
	captureLimit int
	// buffered is the part of the captured string that came in earlier chunks.
	buffered []byte
}

// Edit appends to out what the document's next chunk becomes. If out is empty and the chunk stays as
// it is, Edit returns the chunk itself. It may hold some bytes back for a later call, unless last is true.
func (s *Scanner) Edit(out, chunk []byte, last bool) ([]byte, error) {
	copied := 0       // chunk[:copied] has been dealt with
	captureStart := 0 // where the captured string begins, or 0 if it began in an earlier chunk
	for i := 0; i < len(chunk); i++ {
		switch {
		case s.depth > 2:
			i = s.skipNested(chunk, i)
		case !s.inString:
			startsCapture := s.scanPunctuation(chunk[i])
			if startsCapture {
				captureStart = i
			}
		default:
			i = s.skipString(chunk, i)
			if s.captureLimit == 0 || s.inString {
				continue
			}
			// A captured string has ended, and chunk[i] is its closing quote.
			end := i + 1
			if len(s.buffered) > 0 {
				s.buffered = append(s.buffered, chunk[:end]...)
				out = s.flushBuffered(out)
				copied = end
				continue
			}
			link, changed := s.endCapture(chunk[captureStart:end])
			if changed {
				out = append(out, chunk[copied:captureStart]...)
				out = appendQuoted(out, link)
				copied = end
			}
		}
	}

	switch {
	case s.captureLimit > 0:
		// The chunk ends inside a captured string.
		out = append(out, chunk[copied:captureStart]...)
		s.buffered = append(s.buffered, chunk[captureStart:]...)
		if last || len(s.buffered) > s.captureLimit {
			out = s.flushBuffered(out)
		}
	case len(out) > 0:
		out = append(out, chunk[copied:]...)
	default:
		out = chunk
	}
	if last && s.MustClose && s.depth > 0 {
		return out, io.ErrUnexpectedEOF
	}
	return out, nil
}

// scanPunctuation takes a byte that is outside any string, and reports whether it opens a string to capture.
func (s *Scanner) scanPunctuation(b byte) (startsCapture bool) {
	switch b {
	case '"':
		s.inString = true
		if s.depth == 1 && s.topObject && !s.isValue {
			s.captureLimit = longestKey
		} else if s.depth == 2 && s.inLinks && s.isValue {
			s.captureLimit = longestLink
		}
		return s.captureLimit > 0
	case '{', '[':
		s.depth++
		s.isValue = false
		switch s.depth {
		case 1:
			s.topObject = b == '{'
			s.linksKey = false
		case 2:
			s.inLinks = s.linksKey && b == '{'
		}
	case '}', ']':
		s.depth--
	case ':', ',':
		s.isValue = b == ':'
	}
	return false
}

// endCapture takes a captured string, quotes included. For a key, it notes whether that is "links".
// For a link, it returns the replacement. A string that is unfinished, too long or invalid stays as it is.
func (s *Scanner) endCapture(literal []byte) (link string, changed bool) {
	var text []byte
	valid := false
	if !s.inString && len(literal) <= s.captureLimit {
		text, valid = unquote(make([]byte, 0, 256), literal)
	}
	s.captureLimit = 0
	if s.depth == 1 {
		s.linksKey = valid && string(text) == "links"
		return "", false
	}
	if !valid {
		return "", false
	}
	link = s.Rewrite(string(text))
	return link, link != string(text)
}

// flushBuffered ends the capture, and appends the buffered string to out, rewritten if it is a whole link.
func (s *Scanner) flushBuffered(out []byte) []byte {
	literal := s.buffered
	s.buffered = s.buffered[:0]
	link, changed := s.endCapture(literal)
	if changed {
		return appendQuoted(out, link)
	}
	return append(out, literal...)
}
