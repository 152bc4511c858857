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
	// HangUpGrace is the time that net/http gets to notice a hang-up.
	HangUpGrace = 50 * time.Millisecond
)

// StatusHungUp stands for a client that left before its response, as in nginx's logs.
const StatusHungUp = 499

// RespondHungUp ends such a request. A client that has only closed its sending side must not read an empty 200.
func RespondHungUp(w http.ResponseWriter) {
	w.Header().Set("Proxy-Status", "harvest-proxy")
	w.WriteHeader(StatusHungUp)
}

// CheckHangUp is for when a request's body has been read to its end. It waits for HangUpGrace, and returns ctx's error.
func CheckHangUp(ctx context.Context) error {
	select {
	case <-ctx.Done():
	case <-time.After(HangUpGrace):
	}
	return ctx.Err()
}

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
	hangUp := CheckHangUp(b.ctx)
	if hangUp != nil {
		return 0, hangUp
	}
	b.paused = true
	return n, err
}
