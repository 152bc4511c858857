package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/shutdown"
)

// errShuttingDown ends every wait once the server has stopped sending, shortly before it closes its connections.
// It tells the client that a retry is safe, so it must never be returned for a write that Harvest may have acted on.
var errShuttingDown = problem.New(problem.Overloaded,
	"The proxy is shutting down, and Harvest has not carried the request out. Send it again after Retry-After seconds.")

// stoppedSending reports whether it is too late to send the request that ctx belongs to.
func stoppedSending(ctx context.Context) bool {
	return shutdown.Sending(ctx).Err() != nil
}

// whileSending calls wait with a context that also ends when the server stops sending. It then returns errShuttingDown.
func whileSending(ctx context.Context, wait func(context.Context) error) error {
	if stoppedSending(ctx) {
		return errShuttingDown
	}
	waitCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopWatching := context.AfterFunc(shutdown.Sending(ctx), cancel)
	defer stopWatching()
	err := wait(waitCtx)
	// Refreshes stop before sending does, and a request that needed one is as safe to send again.
	if err != nil && stoppedSending(ctx) || errors.Is(err, shutdown.ErrDraining) {
		return errShuttingDown
	}
	return err
}

// stoppableGrants are Grants whose waits end when the server stops sending.
type stoppableGrants struct{ grants Grants }

func (g stoppableGrants) Token(ctx context.Context, user string) (token, account string, err error) {
	err = whileSending(ctx, func(ctx context.Context) error {
		token, account, err = g.grants.Token(ctx, user)
		return err
	})
	return token, account, err
}

func (g stoppableGrants) SettledToken(ctx context.Context, user string) (token, account string, err error) {
	err = whileSending(ctx, func(ctx context.Context) error {
		token, account, err = g.grants.SettledToken(ctx, user)
		return err
	})
	return token, account, err
}

func (g stoppableGrants) Renew(ctx context.Context, user, rejected string) (token, account string, err error) {
	err = whileSending(ctx, func(ctx context.Context) error {
		token, account, err = g.grants.Renew(ctx, user, rejected)
		return err
	})
	return token, account, err
}

func (g stoppableGrants) Account(ctx context.Context, user string) (account string, err error) {
	err = whileSending(ctx, func(ctx context.Context) error {
		account, err = g.grants.Account(ctx, user)
		return err
	})
	return account, err
}

// A stoppablePacer is a Pacer whose waits end when the server stops sending.
type stoppablePacer struct{ Pacer }

func (p stoppablePacer) Wait(ctx context.Context, payer string, report bool, before time.Duration) (time.Duration, error) {
	var waited time.Duration
	err := whileSending(ctx, func(ctx context.Context) (err error) {
		waited, err = p.Pacer.Wait(ctx, payer, report, before)
		return err
	})
	return waited, err
}

// refuseForShutdown responds with errShuttingDown, in such a way that a client which is still uploading gets it too.
func refuseForShutdown(w http.ResponseWriter, in *http.Request, rec *record) {
	// net/http takes an interrupted read of the body for a hang-up, but the client is still there.
	rec.request.ctx = context.WithoutCancel(rec.request.ctx)
	rec.fail(errShuttingDown)
	if !rec.request.body.unread() {
		return
	}
	// Many clients read no response until they have written the whole body. admission.release has set a deadline
	// for this. An error means that the client has gone or is too slow, and there is no more to do for it.
	_ = http.NewResponseController(w).Flush()
	_, _ = io.CopyN(io.Discard, in.Body, maxBody)
}
