package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"

	"harvest-proxy/internal/once"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// maxResends is how often a read is sent again after its connection or stream broke.
const maxResends = 2

// forward sends the call to Harvest and streams the answer back.
func (c *call) forward() error {
	res, err := c.exchange()
	if err != nil {
		return err
	}
	defer res.Body.Close()
	space := spaces.Get().(*space)
	defer spaces.Put(space)
	c.rewriteHeader(res.Header)
	body, err := c.rewriteBody(res, space)
	if err != nil {
		return problem.From(err, errUnreachable.Because(secret.Unquoted(err)))
	}
	c.relay(res, body)
	return nil
}

// exchange sends the request until there is an answer to pass on.
func (c *call) exchange() (*http.Response, error) {
	for resent := 0; ; {
		res, err := c.send()
		if errors.Is(err, once.ErrBroken) && !c.mayWrite() && resent < maxResends {
			resent++
			// Whatever broke that connection has probably broken the idle ones too.
			(&http.Client{Transport: c.Transport}).CloseIdleConnections()
			if err = c.awaitSlot(); err == nil {
				continue
			}
		}
		if err != nil {
			return nil, err
		}
		again, err := c.prepareReplay(res)
		if !again && err == nil {
			return res, nil
		}
		res.Body.Close()
		if err != nil {
			return nil, err
		}
	}
}

// prepareReplay reports whether the request is now ready to be sent again. That
// follows only a 401 or throttling, on which Harvest has not acted.
func (c *call) prepareReplay(res *http.Response) (bool, error) {
	if res.StatusCode < http.StatusOK {
		// A switch of protocols, which was not asked for.
		return false, errUnreachable
	}
	if res.StatusCode == http.StatusUnauthorized && !c.renewed {
		c.renewed = true
		if better, err := c.renew(); err != nil || !better {
			return false, err
		}
		return true, c.awaitSlot()
	}
	if !c.pauseIfThrottled(res) || !c.body.replayable() {
		return false, nil
	}
	// Each pause counts against the longest wait, which is what ends the replays.
	err := c.awaitSlot()
	if problem.Is(err, problem.RateLimited) {
		return false, nil
	}
	return true, err
}

// relay writes the answer, passing on each piece of its body as it comes.
func (c *call) relay(res *http.Response, body *answerBody) {
	// Without an entry, net/http would guess a type.
	c.w.Header()["Content-Type"] = nil
	maps.Copy(c.w.Header(), res.Header)
	c.answering(res.StatusCode)
	c.w.WriteHeader(res.StatusCode)
	for {
		piece, err := body.next()
		_, unwritten := c.w.Write(piece)
		if unwritten == nil && errors.Is(err, io.EOF) {
			return
		}
		// Flushing only hurries the piece along; a failure shows in the next write.
		_ = http.NewResponseController(c.w).Flush()
		if unwritten != nil || err != nil {
			// The status has gone out, so only a broken connection can tell the caller.
			panic(http.ErrAbortHandler)
		}
	}
}
