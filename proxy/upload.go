package proxy

import (
	"bufio"
	"errors"
	"io"

	"harvest-proxy/internal/traffic/inbound"
)

const (
	// heldBack is how many bytes at its end an upload holds back. A server may act as soon as it has read a JSON
	// value or a multipart boundary, so it is not enough to hold back the last byte or the last chunk.
	heldBack = 1 << 10
	// uploadBuffer is the most that it reads from the client at a time.
	uploadBuffer = 32 << 10
)

// An upload is a body that streams from the client to Harvest.
//
// The client may have hung up while its request waited, whatever it waited for. That shows only once the whole body
// has been read, since the hang-up comes behind it. So the upload holds back its end, without which Harvest cannot act.
type upload struct {
	*attempt
	body *bufio.Reader
	// clientStayed means that the body has been read to its end, and no hang-up followed.
	clientStayed bool
}

func newUpload(a *attempt, body io.Reader) *upload {
	return &upload{attempt: a, body: bufio.NewReaderSize(body, uploadBuffer)}
}

func (u *upload) Read(p []byte) (int, error) {
	if u.clientStayed {
		return u.body.Read(p)
	}
	// Time spent waiting for the client is not Harvest's silence.
	wasRunning := u.watchdog.Stop()
	if wasRunning {
		defer u.watchdog.Reset(u.timeout)
	}

	_, err := u.body.Peek(heldBack + 1)
	if err == nil {
		size := min(len(p), u.body.Buffered()-heldBack)
		return u.body.Read(p[:size])
	}
	if !errors.Is(err, io.EOF) {
		u.cancel(err)
		return 0, err
	}

	err = inbound.CheckHangUp(u.ctx)
	if err != nil {
		return 0, err
	}
	u.clientStayed = true
	return u.body.Read(p)
}
