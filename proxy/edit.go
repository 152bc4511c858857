package proxy

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"sync"
)

// An edit changes a body piece by piece. It appends to out what the next piece
// becomes, and may hold some of it back until the last one.
type edit func(out, piece []byte, last bool) ([]byte, error)

const pieceSize = 16 << 10

// A space is the memory in which one answer's body is read and edited.
type space struct {
	read [pieceSize]byte
	// edited has a buffer for each edit.
	edited [2][]byte
}

var spaces = sync.Pool{New: func() any { return new(space) }}

// An answerBody is Harvest's body on its way through the edits.
type answerBody struct {
	source io.Reader
	edits  []edit
	space  *space
	// source is nil if whole holds all of it, edited already.
	whole []byte
}

// next returns a piece, which lasts until the next call. The last one comes with io.EOF.
func (b *answerBody) next() ([]byte, error) {
	if b.source == nil {
		return b.whole, io.EOF
	}
	n, readErr := b.source.Read(b.space.read[:])
	piece, err := b.edit(b.space.read[:n], errors.Is(readErr, io.EOF))
	return piece, cmp.Or(err, readErr)
}

// readWhole takes a body that fits in one piece, and reports whether the edits changed it.
func (b *answerBody) readWhole(length int64) (changed bool, err error) {
	original := b.space.read[:length]
	if _, err := io.ReadFull(b.source, original); err != nil {
		return false, err
	}
	b.source = nil
	b.whole, err = b.edit(original, true)
	return !bytes.Equal(b.whole, original), err
}

func (b *answerBody) edit(piece []byte, last bool) (_ []byte, err error) {
	for i, edit := range b.edits {
		if piece, err = edit(b.space.edited[i][:0], piece, last); err != nil {
			return nil, err
		}
		b.space.edited[i] = piece
	}
	return piece, nil
}
