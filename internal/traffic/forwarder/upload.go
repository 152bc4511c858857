package forwarder

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/inbound"
)

var errBodyBroken = problem.New(problem.BadRequest, "The request's body broke off before its end. Send the request again.")

// An upload is a body that streams from the client to the gateway, which limits its size and its time.
//
// The client may have hung up while its request waited for a connection, or for the gateway to read. That shows only
// once the whole body has been read, since the hang-up comes behind it. So an upload that has waited holds back its
// end, without which the gateway does not let Harvest act.
type upload struct {
	ctx        context.Context
	cancel     context.CancelCauseFunc
	body       io.Reader
	began      time.Time
	onProgress func()
	// ended means that the client has sent all of it.
	ended atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	if u.ended.Load() {
		return 0, io.EOF
	}
	// net/http returns the last bytes of a body of known length together with io.EOF.
	n, err := u.body.Read(p)
	if err == nil {
		u.onProgress()
		return n, nil
	}
	if !errors.Is(err, io.EOF) {
		u.cancel(errBodyBroken)
		return 0, err
	}

	u.ended.Store(true)
	err = u.ctx.Err()
	if time.Since(u.began) > inbound.HangUpGrace {
		err = inbound.CheckHangUp(u.ctx)
	}
	if err != nil {
		return 0, err
	}
	return n, io.EOF
}
