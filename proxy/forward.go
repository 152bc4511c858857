package proxy

import (
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"sync"

	"harvest-proxy/internal/problem"
)

// ReverseProxy would log errors as they come; report logs them without secrets.
var discardLog = log.New(io.Discard, "", 0)

// forward sends the call to Harvest and streams the answer back.
func (c *call) forward() (err error) {
	reverse := httputil.ReverseProxy{
		Rewrite:        c.rewriteRequest,
		Transport:      c,
		ModifyResponse: c.rewriteResponse,
		ErrorHandler:   func(_ http.ResponseWriter, _ *http.Request, failure error) { err = failure },
		ErrorLog:       discardLog,
		BufferPool:     &c.buffers,
	}
	reverse.ServeHTTP(c.w, c.in)
	return err
}

// RoundTrip sends the request until there is an answer to pass on.
func (c *call) RoundTrip(out *http.Request) (*http.Response, error) {
	for {
		res, err := c.send(out)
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

const bufferSize = 32 << 10

type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[bufferSize]byte)(buffer[:bufferSize])) }
