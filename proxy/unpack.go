package proxy

import (
	"bufio"
	"compress/gzip"
	"errors"
	"io"
	"sync"

	fastgzip "github.com/klauspost/compress/gzip"
)

// maxUnpacked is over a hundred of Harvest's largest pages.
const maxUnpacked = 256 << 20

// packedSize is how much of a packed body is read at a time.
const packedSize = 8 << 10

var errAbsurd = errUnreachable.Because(errors.New("the answer unpacks to over 256 MiB"))

// An unpacker reads a body that is in gzip.
type unpacker struct {
	packed   *bufio.Reader
	unpacked gzipReader
	// readers is where unpacked came from.
	readers *sync.Pool
	left    int
	// short means that all of the body has arrived.
	short bool
}

type gzipReader interface {
	io.Reader
	Reset(io.Reader) error
}

// To make a reader costs more than to unpack a small answer.
var (
	packedReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, packedSize) }}
	// The fast reader takes twice the memory of the standard library's.
	fastGzipReaders = sync.Pool{New: func() any { return new(fastgzip.Reader) }}
	leanGzipReaders = sync.Pool{New: func() any { return new(gzip.Reader) }}
)

// open starts on a body of the given length, which may be -1. Whatever it returns, release must follow.
func (u *unpacker) open(body io.Reader, length int64, readers *sync.Pool) error {
	u.packed, u.left, u.short = packedReaders.Get().(*bufio.Reader), maxUnpacked, 0 <= length && length < packedSize
	u.packed.Reset(body)
	// A gzip reader is large, so it is not taken until it has work.
	wanted := 1
	if u.short {
		// The byte beyond the length is where the body's end shows.
		wanted = int(length) + 1
	}
	if arrived, err := u.packed.Peek(wanted); len(arrived) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	u.unpacked, u.readers = readers.Get().(gzipReader), readers
	return u.unpacked.Reset(u.packed)
}

func (u *unpacker) release() {
	if u.unpacked != nil {
		u.readers.Put(u.unpacked)
	}
	if u.packed != nil {
		u.packed.Reset(nil)
		packedReaders.Put(u.packed)
	}
}

// Read fills p for as long as packed bytes are at hand, since each piece costs the relay a few system calls.
func (u *unpacker) Read(p []byte) (n int, err error) {
	for more := true; more && err == nil && n < len(p); more = u.short || u.packed.Buffered() > 0 {
		var read int
		read, err = u.unpacked.Read(p[n:])
		n += read
	}
	if u.left -= n; u.left < 0 {
		return 0, errAbsurd
	}
	return n, err
}
