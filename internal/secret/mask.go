package secret

import (
	"bytes"
	"strconv"
	"strings"
)

// shortestMasked keeps a made-up token such as "a" from blanking ordinary text.
const shortestMasked = 8

// Mask overwrites with "x" each place in text that spells v, whether plainly or
// with its punctuation escaped for a URL (once or more), JSON or HTML. The
// length of text does not change.
//
// It returns how much of text is settled. The rest could be the start of v, so
// a caller that streams must offer it again with what follows.
func (v Value) Mask(text []byte) (settled int) {
	token := v.unpadded()
	if len(token) < shortestMasked {
		return len(text)
	}
	// Letters and digits are never escaped, so the first few can be searched for as they are.
	lead := make([]byte, 0, shortestMasked)
	for len(lead) < cap(lead) && alphanumeric(token[len(lead)]) {
		lead = append(lead, token[len(lead)])
	}
	for at := 0; at < len(text); at++ {
		next := bytes.Index(text[at:], lead)
		if next < 0 {
			// They may yet be cut short by the end of text.
			next = max(0, len(text)-at-len(lead)+1)
		}
		at += next
		length, undecided := spells(text[at:], token)
		if undecided {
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
	masked := append(make([]byte, 0, 256), text...)
	if v.Mask(masked); string(masked) == text {
		return text
	}
	return string(masked)
}

// WasMasked reports whether text holds what Mask leaves of a secret.
func WasMasked(text string) bool { return strings.Contains(text, blank) }

var blank = strings.Repeat("x", shortestMasked)

// unpadded is what to search for: padding is easily put back.
func (v Value) unpadded() string {
	return strings.TrimFunc(v.Reveal(), func(r rune) bool { return !alphanumeric(byte(r)) })
}

// spells returns the length of the spelling of token that text starts with, or
// zero. It is undecided when text ends too early to tell.
func spells(text []byte, token string) (length int, undecided bool) {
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
	number := func(from, to, base int) (byte, int) {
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
		from := 1
		for from+2 < longestEscape && bytes.HasPrefix(text[from:], []byte("25")) {
			from += 2
		}
		return number(from, from+2, 16)
	case text[0] != '\\' && text[0] != '&':
		return text[0], 1
	case len(text) == 1:
		return 0, 2
	case text[1] == '/':
		return '/', 2
	case text[1] == 'u':
		return number(2, len(`\u002b`), 16)
	case text[1] != '#':
		return text[0], 1
	case len(text) > 2 && text[2]|0x20 == 'x':
		char, size = number(3, len("&#x2b"), 16)
	default:
		char, size = number(2, len("&#43"), 10)
	}
	return char, size + len(";")
}

func alphanumeric(c byte) bool {
	return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
