package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/shutdown"
)

const (
	maxBody = 64 << 20
	// maxBufferedBody is the largest body that is held in memory so that it can be sent again.
	maxBufferedBody = 1 << 20
	// maxSendBuffer is the most memory that net/http takes to send one body over HTTP/2.
	maxSendBuffer = 512 << 10
)

var (
	errBodyTooLarge = problem.New(problem.TooLarge,
		"The request's body is over 64 MiB. Send a smaller one.")
	errBodyTooSlow = problem.New(problem.TooLarge,
		"The request's body stalled for 15 seconds, or took over two minutes. Have it ready before sending the request.")
	errBodyBroken = problem.New(problem.BadRequest,
		"The request's body broke off before its end. Send the request again.")
)

// A requestBody is the client's body, which may be in memory, still to be read, or some of each.
type requestBody struct {
	// length is what the client has stated, or -1.
	length int64
	// head is the part that is in memory.
	head []byte
	// rest is the part that is still to be read from the client, or nil.
	rest *clientBody
}

// replayable reports whether all of the body is in memory, so that it can be sent more than once.
func (b requestBody) replayable() bool {
	return b.rest == nil
}

// unread reports whether the client may still be sending.
func (b requestBody) unread() bool {
	return b.length != 0 && (b.head == nil || b.rest != nil)
}

// sendBufferSize returns the memory that net/http takes to send the body.
func (b requestBody) sendBufferSize() int64 {
	switch {
	case b.replayable():
		return min(int64(len(b.head)), maxSendBuffer)
	case b.length < 0:
		return maxSendBuffer
	}
	return min(b.length, maxSendBuffer)
}

// A bodyReader reads clients' bodies, within a budget that all requests share.
type bodyReader struct {
	budget     *semaphore.Weighted
	maxSilence time.Duration
	maxTime    time.Duration
}

func newBodyReader(l limits) bodyReader {
	return bodyReader{budget: semaphore.NewWeighted(l.requestBuffers), maxSilence: l.bodySilence, maxTime: l.bodyTime}
}

// read buffers a small body while the budget lasts, and leaves any other to stream.
func (br bodyReader) read(w http.ResponseWriter, in *http.Request, b *requestBody) error {
	if b.length == 0 {
		return nil
	}
	if b.length > maxBody {
		return errBodyTooLarge
	}
	b.rest = &clientBody{
		body:       http.MaxBytesReader(nil, in.Body, maxBody),
		conn:       http.NewResponseController(w),
		maxSilence: br.maxSilence,
		timeLeft:   br.maxTime,
	}
	if b.length > maxBufferedBody {
		return nil
	}

	stopWatching := context.AfterFunc(shutdown.Sending(in.Context()), b.rest.interrupt)
	defer stopWatching()

	// One byte more than the length lets the first read see the end of the body.
	size := max(b.length+1, 512)
	for len(b.head) <= maxBufferedBody {
		if !br.budget.TryAcquire(size - int64(cap(b.head))) {
			// The rest streams. To refuse it would let one account's queue shut out another's writes.
			return nil
		}
		grown := make([]byte, size)
		filled := copy(grown, b.head)
		n, err := io.ReadFull(b.rest, grown[filled:])
		b.head = grown[:filled+n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			b.rest = nil
			return nil
		}
		if err != nil {
			return err
		}
		size = min(4*size, maxBufferedBody+1)
	}
	return nil
}

// release gives b's memory back to the budget.
func (br bodyReader) release(b requestBody) {
	if size := cap(b.head); size > 0 {
		br.budget.Release(int64(size))
	}
}

// A clientBody reads a body from the client, within the limits on its size and time.
// Any error but io.EOF is one that the client can be told.
type clientBody struct {
	body io.Reader
	conn *http.ResponseController
	// Only time spent in Read counts against these, since the rest is not the client's doing.
	maxSilence time.Duration
	timeLeft   time.Duration
	ended      bool
	// deadline is that of the Read under way, or of one that has timed out. Otherwise it is nil.
	deadline    atomic.Pointer[time.Time]
	interrupted atomic.Bool
}

// interrupt makes the Read under way, and every later one, fail with errShuttingDown.
func (b *clientBody) interrupt() {
	b.interrupted.Store(true)
	_ = b.conn.SetReadDeadline(time.Now())
}

// timedOut tells a body that is too slow from a hang-up. net/http ends the request's context for both.
func (b *clientBody) timedOut() bool {
	deadline := b.deadline.Load()
	return deadline != nil && !time.Now().Before(*deadline)
}

func (b *clientBody) Read(p []byte) (int, error) {
	if b.ended {
		// net/http now reads the connection to notice a hang-up, and a deadline would look like one.
		return 0, io.EOF
	}
	began := time.Now()
	deadline := began.Add(min(b.maxSilence, b.timeLeft))
	b.deadline.Store(&deadline)
	// It fails only on a server that does not support deadlines, where there is then no limit.
	_ = b.conn.SetReadDeadline(deadline)
	// This comes after the deadline is set, since that would replace the one of an earlier interrupt.
	if b.interrupted.Load() {
		return 0, errShuttingDown
	}
	n, err := b.body.Read(p)
	if b.interrupted.Load() {
		return n, errShuttingDown
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, errBodyTooSlow
	}
	b.deadline.Store(nil)
	b.timeLeft -= time.Since(began)

	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case err == nil:
		return n, nil
	case errors.Is(err, io.EOF):
		b.ended = true
		_ = b.conn.SetReadDeadline(time.Time{})
		return n, io.EOF
	case tooLarge:
		return n, errBodyTooLarge
	}
	return n, errBodyBroken
}
