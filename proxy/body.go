package proxy

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/problem"
)

var errBodyBroken = problem.New(problem.BadRequest, "The request's body broke off before its end. Send the request again.")

// A requestBody is the caller's body: head is in memory, and rest is still to
// be read from the caller, or nil.
type requestBody struct {
	// length is what the caller has stated, or -1.
	length int64
	head   []byte
	rest   *callerBody
}

func (b requestBody) replayable() bool { return b.rest == nil }

// unread reports whether the caller may still be sending.
func (b requestBody) unread() bool { return b.length != 0 && (b.head == nil || b.rest != nil) }

// sendBuffer is the memory that sending the body takes.
func (b requestBody) sendBuffer() int64 {
	switch {
	case b.replayable():
		return min(int64(len(b.head)), maxSendBuffer)
	case b.length < 0:
		return maxSendBuffer
	}
	return min(b.length, maxSendBuffer)
}

// bodies reads callers' bodies, within a budget that all requests share.
type bodies struct {
	room              *semaphore.Weighted
	silence, patience time.Duration
}

func newBodies(l limits) bodies {
	return bodies{semaphore.NewWeighted(l.keptBodies), l.bodySilence, l.bodyTime}
}

// read keeps a small body for a replay while there is room, and leaves any other to stream.
func (bs bodies) read(w http.ResponseWriter, source io.ReadCloser, b *requestBody) error {
	if b.length == 0 {
		return nil
	}
	if b.length > maxBody {
		return errBodyTooLarge
	}
	b.rest = &callerBody{body: http.MaxBytesReader(nil, source, maxBody), conn: http.NewResponseController(w), silence: bs.silence, patience: bs.patience}
	if b.length > maxReplay {
		return nil
	}
	// The byte beyond the length is where the body's end shows.
	for size := max(b.length+1, 512); len(b.head) <= maxReplay; size = min(4*size, maxReplay+1) {
		if !bs.room.TryAcquire(size - int64(cap(b.head))) {
			// Refusing would let one account's queue shut out another's writes.
			return nil
		}
		head := append(make([]byte, 0, size), b.head...)
		n, err := io.ReadFull(b.rest, head[len(head):size])
		b.head = head[:len(head)+n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			b.rest = nil
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (bs bodies) release(b requestBody) {
	if kept := cap(b.head); kept > 0 {
		bs.room.Release(int64(kept))
	}
}

// A callerBody holds the caller to the limits on a body. Any error of its but
// io.EOF is a problem to report.
type callerBody struct {
	body io.Reader
	conn *http.ResponseController
	// Only time spent in Read counts against these: the rest is not the caller's.
	silence, patience time.Duration
	ended             bool
	// deadline is that of the Read under way, or of one that has missed it.
	deadline atomic.Pointer[time.Time]
}

// overdue tells a body that is too slow from a hang-up: net/http ends the request's context for both.
func (b *callerBody) overdue() bool {
	deadline := b.deadline.Load()
	return deadline != nil && !time.Now().Before(*deadline)
}

func (b *callerBody) Read(p []byte) (int, error) {
	if b.ended {
		// net/http now reads the connection to notice a hang-up, and a deadline would look like one.
		return 0, io.EOF
	}
	began := time.Now()
	deadline := began.Add(min(b.silence, b.patience))
	b.deadline.Store(&deadline)
	// A server that has no deadlines sets no limit.
	_ = b.conn.SetReadDeadline(deadline)
	n, err := b.body.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, errBodyTooSlow
	}
	b.deadline.Store(nil)
	b.patience -= time.Since(began)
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
