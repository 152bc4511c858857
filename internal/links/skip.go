package links

import (
	"encoding/binary"
	"math/bits"
)

// Each of these has one byte eight times.
const (
	ones  = 0x0101010101010101
	lows  = 0x7f * ones
	highs = 0x80 * ones
)

// skipNested hurries through the records, which are most of a page. It returns
// the position of the bracket that leads back to depth 2, or the piece's length.
//
// Only brackets and backslashes need a look. Between them it takes eight bytes
// at a time, and keeps no more than whether it has passed an odd number of quotes.
func (s *Scanner) skipNested(piece []byte, from int) int {
	depth, inString, i := s.depth, s.inString, from
	if s.escaped {
		i++
	}
	for i < len(piece) {
		// A byte's high bit in quotes flips with each quote at that place in a word.
		var quotes uint64
		for ; i+8 <= len(piece); i += 8 {
			word := binary.LittleEndian.Uint64(piece[i:])
			if stops := stopsIn(word); stops != 0 {
				quotes ^= quotesIn(word) & (stops&-stops - 1)
				i += bits.TrailingZeros64(stops) / 8
				break
			}
			quotes ^= quotesIn(word)
		}
		if inString = inString != (bits.OnesCount64(quotes&highs)%2 == 1); i == len(piece) {
			break
		}
		switch b := piece[i]; {
		case b == '"':
			inString = !inString
		case inString:
			if b == '\\' {
				i++
			}
		case b == '{' || b == '[':
			depth++
		case b == '}' || b == ']':
			if depth--; depth == 2 {
				s.depth, s.inString, s.escaped = depth, false, false
				return i
			}
		}
		i++
	}
	s.depth, s.inString, s.escaped = depth, inString, i > len(piece)
	return len(piece)
}

// quotesIn sets the high bit of each byte that is a quote. The other bits mean nothing.
func quotesIn(word uint64) uint64 {
	diff := word ^ '"'*ones
	// Adding 0x7f carries into the high bit of each byte that is not zero.
	return ^(diff&lows + lows | diff)
}

// stopsIn has only the high bit of each byte that is one of [ \ ] { | }.
func stopsIn(word uint64) uint64 {
	// Those are two runs of three, 0x20 apart.
	folded := word&lows | 0x20*ones
	return (folded + (0x80-'{')*ones) &^ (folded + (0x7f-'}')*ones | word) & highs
}

// skipString returns the position of the open string's closing quote, or the piece's length.
func (s *Scanner) skipString(piece []byte, from int) int {
	i := from
	if s.escaped {
		i++
	}
	for ; i < len(piece) && piece[i] != '"'; i++ {
		if piece[i] == '\\' {
			i++
		}
	}
	s.inString, s.escaped = i >= len(piece), i > len(piece)
	return min(i, len(piece))
}
