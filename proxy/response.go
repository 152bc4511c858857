package proxy

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/inbound"
)

var errUnknownEncoding = errUnreachable.Because(errors.New("the response has a Content-Encoding that was not asked for"))

// A response is Harvest's, on its way back through the stages. Its body has not been read. It must be closed.
type response struct {
	*http.Response
	// bodiless means that no body follows, whatever the header says.
	bodiless bool
	// acceptsGzip is what the client has said.
	acceptsGzip bool

	// transforms are applied to the body, in order, as it is relayed.
	transforms []transform
	// mayResize means that a transform can change the body's length.
	mayResize bool
	// mask blanks the token in text that a transform has decoded.
	mask func(string) string
	// newMaskTransform is set if the token could be anywhere in the body. Each copy of
	// a buffered response calls it, since a transform keeps state.
	newMaskTransform func() transform

	// buffered is set if the body is read from memory. The response holds one reference to it.
	buffered *bufferedResponse
	// onClose, if set, is called when the response is closed.
	onClose func()

	// throttledFor is the pause that Harvest has asked for. paused means that the pacer observes it.
	throttledFor time.Duration
	paused       bool
}

// newResponse drops the headers that the client must not get.
func newResponse(req *request, res *http.Response) *response {
	connection := res.Header["Connection"]
	for name := range res.Header {
		// A Proxy-Status would be taken for the proxy's own.
		if name == "Set-Cookie" || name == "Set-Cookie2" || name == "Proxy-Status" || inbound.HopByHop(name, connection) {
			delete(res.Header, name)
		}
	}
	statusHasNoBody := res.StatusCode == http.StatusNoContent || res.StatusCode == http.StatusNotModified
	return &response{
		Response:    res,
		bodiless:    statusHasNoBody || req.method == http.MethodHead || res.ContentLength == 0,
		acceptsGzip: req.acceptsGzip,
	}
}

func (resp *response) addTransform(t transform) {
	if !resp.bodiless {
		resp.transforms = append(resp.transforms, t)
	}
}

// isShort reports whether the body is known to fit in one piece.
func (resp *response) isShort() bool {
	return 0 <= resp.ContentLength && resp.ContentLength <= pieceSize
}

// endsWithConnection reports whether nothing in HTTP marks the end of the body.
func (resp *response) endsWithConnection() bool {
	return resp.ContentLength < 0 && resp.ProtoMajor == 1 && len(resp.TransferEncoding) == 0
}

func (resp *response) close() {
	resp.Body.Close()
	if resp.buffered != nil {
		resp.buffered.release()
	}
	if resp.onClose != nil {
		resp.onClose()
	}
}

// maxLargeBuffers is how many long responses at a time are relayed through large buffers.
const maxLargeBuffers = 96

// A relay writes responses to their clients.
type relay struct {
	largeInUse atomic.Int64
}

// write passes on each piece of the body as it comes. It calls onStart just before the status goes
// out, and returns an error only before that.
func (r *relay) write(w http.ResponseWriter, resp *response, onStart func(status int)) error {
	pool := r.acquirePool(resp)
	defer r.releasePool(pool)
	body := &responseBody{source: resp.Body, transforms: resp.transforms, pool: pool}
	defer body.release()
	if err := prepare(resp, body); err != nil {
		return problem.From(err, errUnreachable.Because(secret.Unquoted(err)))
	}

	// Without an entry, net/http would guess a type.
	w.Header()["Content-Type"] = nil
	maps.Copy(w.Header(), resp.Header)
	onStart(resp.StatusCode)
	w.WriteHeader(resp.StatusCode)
	for {
		piece, readErr := body.next()
		_, writeErr := w.Write(piece)
		if writeErr == nil && errors.Is(readErr, io.EOF) {
			return nil
		}
		// Flushing only hurries the piece along. A failure shows in the next write.
		_ = http.NewResponseController(w).Flush()
		if writeErr != nil || readErr != nil {
			// The status has gone out, so only a broken connection can tell the client.
			panic(http.ErrAbortHandler)
		}
	}
}

// acquirePool chooses the buffers for resp. Large ones halve the CPU that a long response takes, but
// a client that stops reading keeps them, so only a few responses at a time get them.
func (r *relay) acquirePool(resp *response) *bufferPool {
	if resp.isShort() {
		return shortPool
	}
	inUse := r.largeInUse.Add(1)
	if inUse <= maxLargeBuffers {
		return largePool
	}
	r.largeInUse.Add(-1)
	return leanPool
}

func (r *relay) releasePool(pool *bufferPool) {
	if pool == largePool {
		r.largeInUse.Add(-1)
	}
}

// prepare decides whether the body must be decompressed, and makes resp's header true of the body that the client will get.
func prepare(resp *response, body *responseBody) error {
	encoding := strings.ToLower(strings.Join(resp.Header["Content-Encoding"], ","))
	isGzip := encoding == "gzip" || encoding == "x-gzip"
	canDecompress := isGzip && resp.StatusCode != http.StatusPartialContent
	switch {
	case encoding == "" || encoding == "identity":
		return preparePlain(resp, body)
	case isGzip && resp.acceptsGzip && len(resp.transforms) == 0:
		// It passes through as it is.
		return nil
	case !canDecompress && !resp.bodiless:
		// It could not be searched for the token, and the client might not be able to read it.
		return errUnknownEncoding
	}
	return prepareGzip(resp, body)
}

func preparePlain(resp *response, body *responseBody) error {
	if len(resp.transforms) == 0 {
		return nil
	}
	if !resp.isShort() {
		if resp.mayResize {
			delete(resp.Header, "Content-Length")
			weakenValidators(resp.Header)
		}
		return nil
	}

	// A short body is transformed whole, so that its length and validators stay exact if nothing changes.
	original := body.readBuffer()[:resp.ContentLength]
	if _, err := io.ReadFull(resp.Body, original); err != nil {
		return err
	}
	piece, err := body.transform(original, io.EOF)
	if !bytes.Equal(piece, original) {
		weakenValidators(resp.Header)
	}
	return keepFirstPiece(resp, body, piece, err)
}

// prepareGzip decompresses the body. The client is on the same machine, so to compress it again would only cost time.
func prepareGzip(resp *response, body *responseBody) error {
	delete(resp.Header, "Content-Encoding")
	delete(resp.Header, "Content-Length")
	weakenValidators(resp.Header)
	if resp.bodiless {
		return nil
	}
	err := body.decompressor.open(resp.Body, resp.ContentLength, body.pool.gzipReaders)
	if errors.Is(err, io.EOF) && !resp.endsWithConnection() {
		// The body was empty after all.
		return nil
	}
	if err != nil {
		return err
	}
	body.source = &body.decompressor
	piece, err := body.next()
	return keepFirstPiece(resp, body, piece, err)
}

// keepFirstPiece takes a piece that was read before the header is sent, and the error that came with it.
// If that piece is the whole body, the response gets an exact length.
func keepFirstPiece(resp *response, body *responseBody, piece []byte, err error) error {
	body.unread(piece, err)
	if errors.Is(err, io.EOF) {
		resp.Header["Content-Length"] = []string{strconv.Itoa(len(piece))}
		return nil
	}
	return err
}

// weakenValidators is for a body that means what Harvest's did, but in other bytes.
// A weak ETag still serves for If-None-Match.
func weakenValidators(h http.Header) {
	if tag := h.Get("Etag"); tag != "" && !strings.HasPrefix(tag, "W/") {
		h.Set("Etag", "W/"+tag)
	}
	for _, name := range []string{"Content-Md5", "Digest", "Content-Digest", "Repr-Digest", "Accept-Ranges"} {
		delete(h, name)
	}
}
