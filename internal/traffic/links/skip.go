package links

import (
	"encoding/binary"
	"math/bits"
)

// These masks treat a uint64 as eight bytes. Multiplying a byte by eachByte repeats it eight times.
const (
	eachByte = 0x0101010101010101
	lowBits  = 0x7f * eachByte
	highBits = 0x80 * eachByte
)

// skipNested passes over everything deeper than depth 2, which is the records and so most of a
// page. It returns the position of the bracket that leads back to depth 2, or the chunk's length.
//
// Only brackets and backslashes need a look. Between them it reads eight bytes at a time, and
// tracks only whether it has passed an odd number of quotes, which says whether it is in a string.
func (s *Scanner) skipNested(chunk []byte, from int) int {
	// The state is kept in locals, so that the loop runs in registers.
	depth := s.depth
	inString := s.inString
	i := from
	if s.escaped {
		i++
	}
	for i < len(chunk) {
		// Move i to the next special byte, or to the last few bytes of the chunk.
		// Each quote on the way flips one high bit of quotes, so their parity is that of the quotes passed.
		var quotes uint64
		for ; i+8 <= len(chunk); i += 8 {
			word := binary.LittleEndian.Uint64(chunk[i:])
			if special := specialBytes(word); special != 0 {
				beforeFirstSpecial := special&-special - 1
				quotes ^= quoteBytes(word) & beforeFirstSpecial
				i += bits.TrailingZeros64(special) / 8
				break
			}
			quotes ^= quoteBytes(word)
		}
		oddQuotes := bits.OnesCount64(quotes&highBits)%2 == 1
		inString = inString != oddQuotes
		if i == len(chunk) {
			break
		}

		switch b := chunk[i]; {
		case b == '"':
			inString = !inString
		case inString:
			if b == '\\' {
				i++
			}
		case b == '{' || b == '[':
			depth++
		case b == '}' || b == ']':
			depth--
			if depth == 2 {
				s.depth = depth
				s.inString = false
				s.escaped = false
				return i
			}
		}
		i++
	}
	s.depth = depth
	s.inString = inString
	// Only a backslash in the last byte takes i past the end.
	s.escaped = i > len(chunk)
	return len(chunk)
}

// quoteBytes returns a word in which a byte's high bit is set if that byte of word is a quote.
// The other bits mean nothing.
func quoteBytes(word uint64) uint64 {
	// A byte of diff is zero where word has a quote.
	diff := word ^ '"'*eachByte
	// Adding 0x7f carries into the high bit of each byte whose low bits are not all zero.
	nonZero := (diff&lowBits + lowBits) | diff
	return ^nonZero
}

// specialBytes returns a word with only the high bit of each byte that is one of [ \ ] { | }.
// The | means nothing in JSON, but leaving it out would cost more than looking at it.
func specialBytes(word uint64) uint64 {
	// Those are two runs of three, 0x20 apart, so setting that bit folds the first onto the second.
	folded := word&lowBits | 0x20*eachByte
	// Each sum carries into the high bit of the bytes that reach its bound.
	fromOpenBrace := folded + (0x80-'{')*eachByte
	pastCloseBrace := folded + (0x7f-'}')*eachByte
	// A byte whose own high bit is set is not ASCII.
	return fromOpenBrace &^ (pastCloseBrace | word) & highBits
}

// skipString returns the position of the open string's closing quote, or the chunk's length.
func (s *Scanner) skipString(chunk []byte, from int) int {
	i := from
	if s.escaped {
		i++
	}
	for ; i < len(chunk) && chunk[i] != '"'; i++ {
		if chunk[i] == '\\' {
			i++
		}
	}
	s.inString = i >= len(chunk)
	s.escaped = i > len(chunk)
	return min(i, len(chunk))
}
