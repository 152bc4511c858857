package proxy

import (
	"bytes"
	"io"

	"harvest-proxy/internal/problem"
)

// maxReplay is the largest body that is kept so that it can be sent again.
const maxReplay = 1 << 20

var errBodyBroken = problem.New(problem.BadRequest, "The request's body broke off before its end. Send the request again.")

// A requestBody is the caller's body: head is in memory, and rest is still to
// be read from the caller, or nil.
type requestBody struct {
	head []byte
	rest io.Reader
}

func (b requestBody) replayable() bool { return b.rest == nil }

// readBody keeps a small body for a replay, and leaves a large one to stream.
func (c *call) readBody() error {
	switch length := c.in.ContentLength; {
	case length == 0:
		return nil
	case length > maxReplay:
		c.body.rest = c.in.Body
		return nil
	}
	head := bytes.NewBuffer(make([]byte, 0, max(0, c.in.ContentLength)+bytes.MinRead))
	if _, err := head.ReadFrom(io.LimitReader(c.in.Body, maxReplay+1)); err != nil {
		return errBodyBroken
	}
	if c.body.head = head.Bytes(); head.Len() > maxReplay {
		c.body.rest = c.in.Body
	}
	return nil
}
