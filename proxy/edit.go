package proxy

import (
	"errors"
	"io"
	"sync"
)

// An edit changes a body piece by piece. It appends to out what the next piece
// becomes, or returns the piece itself. It may hold some of it back until the last one.
type edit func(out, piece []byte, last bool) ([]byte, error)

// pieceSize is that of all but a large space.
const pieceSize = 16 << 10

// A space is the memory in which one answer's body is read and edited.
type space struct {
	read []byte
	// edited has a buffer for each edit.
	edited [2][]byte
}

// A spacePool has the memory for one kind of answer.
type spacePool struct {
	size        int
	gzipReaders *sync.Pool
	free        sync.Pool
}

var (
	// A short answer is soon gone, and only a few long ones at a time get a large space.
	shortSpaces = &spacePool{size: pieceSize, gzipReaders: &fastGzipReaders}
	largeSpaces = &spacePool{size: 8 * pieceSize, gzipReaders: &fastGzipReaders}
	// Any number of callers can leave an answer in one of these unread.
	leanSpaces = &spacePool{size: pieceSize, gzipReaders: &leanGzipReaders}
)

func (p *spacePool) get() *space {
	if s, ok := p.free.Get().(*space); ok {
		return s
	}
	return &space{read: make([]byte, p.size)}
}

// An answerBody is Harvest's body on its way through the edits.
type answerBody struct {
	source io.Reader
	edits  []edit
	// space is taken from spaces only when it is needed, since most requests are waiting for Harvest.
	spaces *spacePool
	space  *space
	// unpacker is the source, if the body is being unpacked.
	unpacker unpacker
	// first is a piece that has been read ahead, and firstErr is what came with it.
	first     []byte
	firstErr  error
	readAhead bool
}

func (b *answerBody) buffer() []byte {
	if b.space == nil {
		b.space = b.spaces.get()
	}
	return b.space.read
}

// next returns a piece, which lasts until the next call. The last one comes with io.EOF.
func (b *answerBody) next() ([]byte, error) {
	if b.readAhead {
		b.readAhead = false
		return b.first, b.firstErr
	}
	n, err := b.source.Read(b.buffer())
	return b.edit(n, err)
}

// edit returns what the n bytes that have just been read become.
func (b *answerBody) edit(n int, readErr error) ([]byte, error) {
	piece := b.space.read[:n]
	for i, edit := range b.edits {
		edited, err := edit(b.space.edited[i][:0], piece, errors.Is(readErr, io.EOF))
		if err != nil {
			return nil, err
		}
		if len(edited) > 0 && (len(piece) == 0 || &edited[0] != &piece[0]) {
			b.space.edited[i] = edited
		}
		piece = edited
	}
	return piece, readErr
}

func (b *answerBody) release() {
	if b.unpacker.release(); b.space != nil {
		b.spaces.free.Put(b.space)
	}
}
