package proxy

import (
	"bufio"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"

	fastgzip "github.com/klauspost/compress/gzip"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/links"
)

// A transform changes a body piece by piece. It appends to out what the next piece becomes, or
// returns the piece itself. It may hold some bytes back until the last piece.
type transform func(out, piece []byte, last bool) ([]byte, error)

// linkStage rewrites a response's links so that they lead back through the proxy, the way that the client came.
type linkStage struct {
	next         stage
	api          *harvest.APIVersion
	upstreamHost string
}

func (s *linkStage) serve(req *request, state *requestState) (*response, error) {
	resp, err := s.next.serve(req, state)
	if err != nil {
		return nil, err
	}
	if req.tunneled != nil {
		// For a client that uses HTTPS_PROXY, Harvest's own links already lead back through the proxy.
		return resp, nil
	}

	base := s.baseFor(req)
	if location := resp.Header["Location"]; len(location) > 0 && location[0] != "" {
		resp.Header["Location"] = []string{base.Rewrite(location[0])}
	}
	kind := mediaType(resp.Header)
	isJSON := kind == "application/json" || strings.HasSuffix(kind, "+json")
	if isJSON && resp.StatusCode != http.StatusPartialContent {
		scanner := &links.Scanner{
			Rewrite: func(link string) string { return base.Rewrite(resp.mask(link)) },
			// Only the JSON itself can tell whether such a body has ended too soon.
			MustClose: resp.endsWithConnection() && resp.Header["Content-Encoding"] == nil,
		}
		resp.addTransform(scanner.Edit)
		resp.mayResize = true
	}
	return resp, nil
}

// baseFor describes how req's client addresses the proxy.
func (s *linkStage) baseFor(req *request) links.Base {
	root, _ := s.api.CutPrefix(req.path)
	base := links.Base{APIVersion: s.api, Upstream: s.upstreamHost, Host: req.host, Prefix: req.prefix, Root: root}
	if req.userInQuery {
		base.Token = inbound.PlaceholderPrefix + req.user
	}
	if req.accountInQuery {
		base.Account = req.account
	}
	return base
}

// A responseBody reads Harvest's body piece by piece, and passes each piece through the transforms.
type responseBody struct {
	source     io.Reader
	transforms []transform
	// decompressor is the source, if the body is being decompressed.
	decompressor decompressor

	// buffers is taken from pool only when it is first needed.
	pool    *bufferPool
	buffers *relayBuffers

	// If hasUnread is set, next returns these once before it reads any more.
	hasUnread   bool
	unreadPiece []byte
	unreadErr   error
}

// next returns a piece, which is valid until the next call. The last one comes with io.EOF.
func (b *responseBody) next() ([]byte, error) {
	if b.hasUnread {
		b.hasUnread = false
		return b.unreadPiece, b.unreadErr
	}
	buffer := b.readBuffer()
	n, err := b.source.Read(buffer)
	return b.transform(buffer[:n], err)
}

// unread makes the next call of next return piece and err.
func (b *responseBody) unread(piece []byte, err error) {
	b.hasUnread = true
	b.unreadPiece = piece
	b.unreadErr = err
}

func (b *responseBody) readBuffer() []byte {
	if b.buffers == nil {
		b.buffers = b.pool.get()
	}
	return b.buffers.read
}

// transform returns what a piece in the read buffer becomes. It returns readErr too, unless a transform fails.
func (b *responseBody) transform(piece []byte, readErr error) ([]byte, error) {
	last := errors.Is(readErr, io.EOF)
	for i, transform := range b.transforms {
		out, err := transform(b.buffers.transformed[i][:0], piece, last)
		if err != nil {
			return nil, err
		}
		// The output buffer may have grown, and is kept for the next piece. The piece itself belongs to another buffer.
		returnedPiece := len(out) > 0 && len(piece) > 0 && &out[0] == &piece[0]
		if len(out) > 0 && !returnedPiece {
			b.buffers.transformed[i] = out
		}
		piece = out
	}
	return piece, readErr
}

// release gives the body's memory back to its pools.
func (b *responseBody) release() {
	b.decompressor.release()
	if b.buffers != nil {
		b.pool.put(b.buffers)
	}
}

// pieceSize is the size of a read buffer that is not a large one.
const pieceSize = 16 << 10

// relayBuffers are the memory in which one response's body is read and transformed.
type relayBuffers struct {
	read []byte
	// transformed has a buffer for each transform: one masks the token, and one rewrites links.
	transformed [2][]byte
}

// A bufferPool has the memory for relaying one kind of response.
type bufferPool struct {
	readSize    int
	gzipReaders *sync.Pool
	free        sync.Pool
}

var (
	// shortPool is for responses that fit in one piece, and so are soon gone.
	shortPool = &bufferPool{readSize: pieceSize, gzipReaders: &fastGzipReaders}
	// largePool is for a limited number of long responses at a time.
	largePool = &bufferPool{readSize: 8 * pieceSize, gzipReaders: &fastGzipReaders}
	// leanPool is for the other long responses, which any number of clients may leave unread.
	leanPool = &bufferPool{readSize: pieceSize, gzipReaders: &leanGzipReaders}
)

func (p *bufferPool) get() *relayBuffers {
	if buffers, ok := p.free.Get().(*relayBuffers); ok {
		return buffers
	}
	return &relayBuffers{read: make([]byte, p.readSize)}
}

func (p *bufferPool) put(buffers *relayBuffers) {
	p.free.Put(buffers)
}

const (
	// maxDecompressed is over a hundred of Harvest's largest pages.
	maxDecompressed = 256 << 20
	// compressedReadSize is how much of a compressed body is read at a time.
	compressedReadSize = 8 << 10
)

var errDecompressedTooLarge = errUnreachable.Because(errors.New("the response decompresses to over 256 MiB"))

// The readers are pooled because to make one costs more than to decompress a small response.
var (
	compressedReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, compressedReadSize) }}
	// The fast reader takes twice the memory of the standard library's.
	fastGzipReaders = sync.Pool{New: func() any { return new(fastgzip.Reader) }}
	leanGzipReaders = sync.Pool{New: func() any { return new(gzip.Reader) }}
)

type gzipReader interface {
	io.Reader
	Reset(io.Reader) error
}

// A decompressor reads a body that is in gzip.
type decompressor struct {
	compressed *bufio.Reader
	gzip       gzipReader
	// gzipPool is where gzip came from.
	gzipPool *sync.Pool
	// total is how many bytes it has returned.
	total int
	// allArrived means that the whole body is in compressed, so that no read can block.
	allArrived bool
}

// open starts on a body of the given length, which may be -1. Whatever it returns, release must be called.
func (d *decompressor) open(body io.Reader, length int64, gzipPool *sync.Pool) error {
	d.compressed = compressedReaders.Get().(*bufio.Reader)
	d.compressed.Reset(body)

	// A gzip reader is large, so it is not taken until there is something to decompress.
	wanted := 1
	d.allArrived = 0 <= length && length < compressedReadSize
	if d.allArrived {
		// One byte more than the length makes Peek read to the end of the body.
		wanted = int(length) + 1
	}
	arrived, err := d.compressed.Peek(wanted)
	brokeOff := err != nil && !errors.Is(err, io.EOF)
	if len(arrived) == 0 || brokeOff {
		return err
	}

	d.gzipPool = gzipPool
	d.gzip = gzipPool.Get().(gzipReader)
	return d.gzip.Reset(d.compressed)
}

// Read fills p for as long as compressed bytes are at hand, since each piece costs the relay a few system calls.
func (d *decompressor) Read(p []byte) (filled int, err error) {
	for filled < len(p) {
		var n int
		n, err = d.gzip.Read(p[filled:])
		filled += n
		mayBlock := !d.allArrived && d.compressed.Buffered() == 0
		if err != nil || mayBlock {
			break
		}
	}
	d.total += filled
	if d.total > maxDecompressed {
		return 0, errDecompressedTooLarge
	}
	return filled, err
}

func (d *decompressor) release() {
	if d.gzip != nil {
		d.gzipPool.Put(d.gzip)
	}
	if d.compressed != nil {
		d.compressed.Reset(nil)
		compressedReaders.Put(d.compressed)
	}
}
