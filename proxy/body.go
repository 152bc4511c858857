package proxy

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
)

var errBodyBroken = problem.New(problem.BadRequest, "The request's body broke off before its end. Send the request again.")

// A requestBody is the caller's body: head is in memory, and rest is still to
// be read from the caller, or nil.
type requestBody struct {
	head []byte
	rest *callerBody
}

func (b requestBody) replayable() bool { return b.rest == nil }

// readBody keeps a small body for a replay while there is room, and leaves any other to stream.
func (c *call) readBody() error {
	length := c.in.ContentLength
	if length == 0 {
		return nil
	}
	if length > maxBody {
		return errBodyTooLarge
	}
	c.body.rest = &callerBody{
		body: http.MaxBytesReader(nil, c.in.Body, maxBody), conn: http.NewResponseController(c.w),
		silence: c.limits.bodySilence, patience: c.limits.bodyTime,
	}
	if length > maxReplay {
		return nil
	}
	// The byte beyond the length is where the body's end shows.
	for size := max(length+1, 512); len(c.body.head) <= maxReplay; size = min(4*size, maxReplay+1) {
		if !c.growHead(int(size)) {
			// Refusing would let one account's queue shut out another's writes.
			return nil
		}
		head := c.body.head
		n, err := io.ReadFull(c.body.rest, head[len(head):cap(head)])
		c.body.head = head[:len(head)+n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			c.body.rest = nil
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// growHead takes the room from the budget that all requests share. release gives it back.
func (c *call) growHead(size int) (ok bool) {
	if !c.bodyRoom.TryAcquire(int64(size - cap(c.body.head))) {
		return false
	}
	c.body.head = append(make([]byte, 0, size), c.body.head...)
	return true
}

// sendBuffer is the memory that sending the body takes.
func (c *call) sendBuffer() int64 {
	switch {
	case c.body.replayable():
		return min(int64(len(c.body.head)), maxSendBuffer)
	case c.in.ContentLength < 0:
		return maxSendBuffer
	}
	return min(c.in.ContentLength, maxSendBuffer)
}

// bodyUnread reports whether the caller may still be sending.
func (c *call) bodyUnread() bool {
	return c.in.ContentLength != 0 && (c.body.head == nil || c.body.rest != nil)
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
