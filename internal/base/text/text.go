// Package text reads text that people have written: files as editors, shells and
// Windows save them, and names with typos in them.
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
	source := detectUTF16(data)
	if source == nil && len(data) > 1 && !utf8.Valid(data) {
		data = bytes.TrimPrefix(data, byteOrderMark)
		source = charmap.Windows1252
	}
	if source != nil {
		// These decoders never fail: they put U+FFFD for what is damaged.
		data, _ = source.NewDecoder().Bytes(data)
	}
	// Old DOS programs end a file with Ctrl-Z.
	data = bytes.TrimSuffix(data, []byte{0x1A})
	// Files that were joined have byte-order marks in the middle too.
	data = replace(data, byteOrderMark, nil)
	data = replace(data, []byte("\r\n"), []byte("\n"))
	return replace(data, []byte("\r"), []byte("\n"))
}

// replace is bytes.ReplaceAll, but does not copy a large file in which there is nothing to replace.
func replace(data, old, with []byte) []byte {
	if !bytes.Contains(data, old) {
		return data
	}
	return bytes.ReplaceAll(data, old, with)
}

var byteOrderMark = []byte("\uFEFF")

// NewReader returns r's text as UTF-8, for a file that is too large for Decode.
// It only undoes UTF-16 and a byte-order mark.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	// A failure shows again at the first read.
	start, _ := buffered.Peek(len(byteOrderMark))
	if source := detectUTF16(start); source != nil {
		return source.NewDecoder().Reader(buffered)
	}
	if bytes.Equal(start, byteOrderMark) {
		_, _ = buffered.Discard(len(start))
	}
	return buffered
}

// detectUTF16 returns the kind of UTF-16 in which a file starts, or nil.
func detectUTF16(data []byte) encoding.Encoding {
	if len(data) < 2 {
		return nil
	}
	// Without a byte-order mark, UTF-16 shows by the zero byte in its first character.
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}
