package inbound

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"
)

const (
	// briefWait is too short for a client to give up in.
	briefWait = 10 * time.Millisecond
	// hangUpGrace is the time that net/http gets to notice a hang-up.
	hangUpGrace = 50 * time.Millisecond
)

// AfterWait returns r for the next handler, once r has waited with its body unread since began.
//
// The client may have hung up meanwhile. net/http notices that only a moment after the whole body has been read, by
// when a write could be on its way to Harvest. So the returned request's body pauses before its end, and fails if the
// client has gone.
func AfterWait(r *http.Request, began time.Time) *http.Request {
	if r.ContentLength == 0 || time.Since(began) < briefWait {
		return r
	}
	waited := *r
	waited.Body = &waitedBody{ReadCloser: r.Body, ctx: r.Context()}
	return &waited
}

type waitedBody struct {
	io.ReadCloser
	ctx    context.Context
	paused bool
}

func (b *waitedBody) Read(p []byte) (int, error) {
	// net/http returns the last bytes of a body of known length together with io.EOF.
	n, err := b.ReadCloser.Read(p)
	if !errors.Is(err, io.EOF) || b.paused {
		return n, err
	}
	select {
	case <-b.ctx.Done():
		return 0, b.ctx.Err()
	case <-time.After(hangUpGrace):
		b.paused = true
		return n, err
	}
}
