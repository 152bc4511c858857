package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// A body of unknown length is buffered in chunks that double in size, between these bounds.
const (
	minChunk = 1 << 10
	maxChunk = 128 << 10
)

// A bufferedResponse is held in memory as Harvest sent it, so that several clients can each read
// it at their own pace and with their own links. It is immutable, apart from its reference count.
type bufferedResponse struct {
	// head is the response without its body and its transforms.
	head response
	body net.Buffers
	// complete is false if only the start of the body could be buffered.
	complete bool
	// sentAt is when Harvest was asked for it.
	sentAt time.Time

	// size is given back to budget when the last reference is released.
	size       int64
	budget     *semaphore.Weighted
	references atomic.Int64
}

// responseBuffers reads responses into memory, within a budget that all requests share.
type responseBuffers struct {
	budget  *semaphore.Weighted
	largest int64
}

func newResponseBuffers(l limits) responseBuffers {
	return responseBuffers{budget: semaphore.NewWeighted(l.responseBuffers), largest: l.largestResponse}
}

// read buffers as much of resp as the limits allow. Even with an error it returns a buffer, which has one reference.
func (rb responseBuffers) read(resp *response, sentAt time.Time) (*bufferedResponse, error) {
	b := &bufferedResponse{head: headOf(resp), sentAt: sentAt, budget: rb.budget}
	b.retain()

	// One byte more than the length lets the first chunk see the end of the body.
	chunkSize := max(min(resp.ContentLength, rb.largest)+1, minChunk)
	// The first chunk also pays for the head.
	cost := chunkSize + headSize(resp.Header)
	for b.size+cost <= rb.largest && rb.budget.TryAcquire(cost) {
		b.size += cost
		chunk, err := readChunk(resp.Body, chunkSize)
		b.body = append(b.body, chunk)
		if errors.Is(err, io.EOF) {
			b.complete = true
			return b, nil
		}
		if err != nil {
			return b, err
		}
		chunkSize = min(2*chunkSize, maxChunk)
		cost = chunkSize
	}
	return b, nil
}

// headOf copies what is needed to relay resp again. It drops the other fields of the http.Response,
// which would keep the outgoing request and its connection in memory.
func headOf(resp *response) response {
	return response{
		Response: &http.Response{
			StatusCode:       resp.StatusCode,
			ProtoMajor:       resp.ProtoMajor,
			Header:           resp.Header,
			ContentLength:    resp.ContentLength,
			TransferEncoding: resp.TransferEncoding,
		},
		bodiless:         resp.bodiless,
		mask:             resp.mask,
		newMaskTransform: resp.newMaskTransform,
	}
}

// headSize estimates the memory that a buffered response takes besides its body.
func headSize(h http.Header) int64 {
	size := 1 << 10
	for name, values := range h {
		for _, value := range values {
			size += 64 + len(name) + len(value)
		}
	}
	return int64(size)
}

// readChunk reads up to size bytes. Unlike io.ReadFull, it tells the end of a body (io.EOF) from a body that broke off.
func readChunk(body io.Reader, size int64) ([]byte, error) {
	chunk := make([]byte, size)
	filled := 0
	for filled < len(chunk) {
		n, err := body.Read(chunk[filled:])
		filled += n
		if err != nil {
			return chunk[:filled], err
		}
	}
	return chunk, nil
}

// retain adds a reference. Only someone who already holds one may call it.
func (b *bufferedResponse) retain() {
	b.references.Add(1)
}

func (b *bufferedResponse) release() {
	if b.references.Add(-1) == 0 {
		b.budget.Release(b.size)
	}
}

// newResponse returns req's own copy of a complete response. The copy holds a reference until it is closed.
func (b *bufferedResponse) newResponse(req *request) *response {
	b.retain()
	// Reading net.Buffers changes the slice, but not the chunks.
	body := slices.Clone(b.body)
	inner := *b.head.Response
	inner.Header = inner.Header.Clone()
	inner.Body = io.NopCloser(&body)

	resp := b.head
	resp.Response = &inner
	resp.acceptsGzip = req.acceptsGzip
	resp.buffered = b
	if resp.newMaskTransform != nil {
		resp.addTransform(resp.newMaskTransform())
	}
	return &resp
}

// prependTo puts the bytes that were read from resp back in front of the rest of its body.
func (b *bufferedResponse) prependTo(resp *response) {
	start := slices.Clone(b.body)
	resp.Body = struct {
		io.Reader
		io.Closer
	}{Reader: io.MultiReader(&start, resp.Body), Closer: resp.Body}
}
