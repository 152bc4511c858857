package secret

import (
	"bytes"
	"strconv"
	"strings"
)

// shortestMasked keeps a made-up token such as "a" from blanking ordinary text.
const shortestMasked = 8

// Mask overwrites with "x" each place in text that holds v, whether plainly or
// with its punctuation escaped for a URL (once or more), JSON or HTML. The
// length of text does not change.
//
// It returns how many bytes of text it is done with. The rest could be the start of v,
// so a caller that streams must pass it again, together with what follows.
func (v Value) Mask(text []byte) (done int) {
	token := v.unpadded()
	if len(token) < shortestMasked {
		return len(text)
	}
	// Letters and digits are never escaped, so the first few can be searched for as they are.
	prefix := make([]byte, 0, shortestMasked)
	for len(prefix) < cap(prefix) && alphanumeric(token[len(prefix)]) {
		prefix = append(prefix, token[len(prefix)])
	}
	for at := 0; at < len(text); at++ {
		next := bytes.Index(text[at:], prefix)
		if next < 0 {
			// The last bytes of text may still be the start of the prefix.
			next = max(0, len(text)-at-len(prefix)+1)
		}
		at += next
		length, needMore := matchToken(text[at:], token)
		if needMore {
			return at
		}
		for i := range length {
			text[at+i] = 'x'
		}
	}
	return len(text)
}

// Masked is Mask for a string.
func (v Value) Masked(text string) string {
	if len(text) < len(v.unpadded()) {
		return text
	}
	masked := []byte(text)
	v.Mask(masked)
	if string(masked) == text {
		return text
	}
	return string(masked)
}

// WasMasked reports whether text holds what Mask leaves of a secret.
func WasMasked(text string) bool { return strings.Contains(text, maskedRun) }

var maskedRun = strings.Repeat("x", shortestMasked)

// unpadded returns v without the punctuation at its ends, such as base64 padding. That is
// what to search for, since a token that shows without its padding has leaked all the same.
func (v Value) unpadded() string {
	return strings.TrimFunc(v.Reveal(), func(r rune) bool { return !alphanumeric(byte(r)) })
}

// matchToken returns the length of the token, plain or escaped, at the start of text, or zero
// if text does not start with it. needMore means that text ends too early to tell.
func matchToken(text []byte, token string) (length int, needMore bool) {
	for _, want := range []byte(token) {
		rest := text[length:]
		if len(rest) == 0 {
			return 0, true
		}
		if !alphanumeric(want) {
			got, size := unescape(rest)
			if size > len(rest) {
				return 0, true
			}
			// A "+" that was decoded once too often comes back as a space.
			if got == want || got == ' ' && want == '+' {
				length += size
				continue
			}
		}
		if rest[0] != want {
			return 0, false
		}
		length++
	}
	return length, false
}

// unescape decodes the first character of text and returns its size there. A
// size beyond the end of text means that an escape is cut short.
func unescape(text []byte) (char byte, size int) {
	const longestEscape = len("%2525252F")
	// parseCode reads text[from:to] as a character's code. What is no number is no escape.
	parseCode := func(from, to, base int) (byte, int) {
		if to > len(text) {
			return 0, to
		}
		n, err := strconv.ParseUint(string(text[from:to]), base, 8)
		if err != nil {
			return text[0], 1
		}
		return byte(n), to
	}
	switch {
	case text[0] == '%':
		// Each further round of URL escaping puts "25" after the percent sign.
		from := 1
		for from+2 < longestEscape && bytes.HasPrefix(text[from:], []byte("25")) {
			from += 2
		}
		return parseCode(from, from+2, 16)
	case text[0] != '\\' && text[0] != '&':
		return text[0], 1
	// From here on, text starts with the backslash of JSON or the ampersand of HTML.
	case len(text) == 1:
		return 0, 2
	case text[1] == '/':
		return '/', 2
	case text[1] == 'u':
		return parseCode(2, len(`\u002b`), 16)
	case text[1] != '#':
		return text[0], 1
	case len(text) > 2 && (text[2] == 'x' || text[2] == 'X'):
		char, size = parseCode(3, len("&#x2b"), 16)
	default:
		char, size = parseCode(2, len("&#43"), 10)
	}
	return char, size + len(";")
}

func alphanumeric(c byte) bool {
	return '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
}
