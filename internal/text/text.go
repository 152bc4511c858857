// Package text reads text as editors, shells and Windows save it.
package text

import (
	"bufio"
	"bytes"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

// Decode returns a file's text as UTF-8 with "\n" line ends and no byte-order mark.
// Text that is neither UTF-8 nor UTF-16 is taken for Windows-1252.
func Decode(data []byte) []byte {
	source := utf16(data)
	if source == nil && len(data) > 1 && !utf8.Valid(data) {
		data, source = bytes.TrimPrefix(data, byteOrderMark), charmap.Windows1252
	}
	if source != nil {
		// These decoders never fail: they put U+FFFD for what is damaged.
		data, _ = source.NewDecoder().Bytes(data)
	}
	// Files that were joined have marks in the middle. Old DOS programs end one with Ctrl-Z.
	data = bytes.TrimSuffix(data, []byte{0x1A})
	for _, swap := range [][2][]byte{{byteOrderMark, nil}, {[]byte("\r\n"), []byte("\n")}, {[]byte("\r"), []byte("\n")}} {
		if bytes.Contains(data, swap[0]) {
			data = bytes.ReplaceAll(data, swap[0], swap[1])
		}
	}
	return data
}

var byteOrderMark = []byte("\uFEFF")

// NewReader returns r's text as UTF-8, for a file that is too large for Decode. It only undoes UTF-16 and a byte-order mark.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	// A failure shows again at the first read.
	start, _ := buffered.Peek(len(byteOrderMark))
	if source := utf16(start); source != nil {
		return source.NewDecoder().Reader(buffered)
	}
	if bytes.Equal(start, byteOrderMark) {
		_, _ = buffered.Discard(len(start))
	}
	return buffered
}

// utf16 returns the kind of UTF-16 in which a file starts, or nil.
func utf16(data []byte) encoding.Encoding {
	switch {
	case len(data) < 2:
	// Without a mark, UTF-16 shows by the zero in its first character.
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}
