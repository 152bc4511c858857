package proxy

import (
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"sync"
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

// RoundTrip sends the request, and once more if a 401 leads to a better token.
// A 401 means that Harvest did not act, so the replay cannot act twice.
func (c *call) RoundTrip(out *http.Request) (*http.Response, error) {
	res, err := c.send(out)
	if err != nil || res.StatusCode != http.StatusUnauthorized {
		return res, err
	}
	better, err := c.renew()
	if err == nil && !better {
		return res, nil
	}
	res.Body.Close()
	if err != nil {
		return nil, err
	}
	return c.send(out)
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
