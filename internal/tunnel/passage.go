package tunnel

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

const (
	// maxTunnels leaves most of the port's connections to Harvest's calls.
	maxTunnels  = 256
	maxIdle     = 5 * time.Minute
	dialTimeout = 10 * time.Second
)

var errTooManyTunnels = problem.New(problem.Overloaded, "The proxy has too many tunnels to other sites. Close some, or put those sites in NO_PROXY.")

func unreachable(err error) *problem.Error {
	return problem.New(problem.UpstreamUnreachable, "That site, which is not Harvest, could not be reached: "+secret.Unquoted(err).Error())
}

// A passage carries a program's other traffic, through the pod's own egress proxy if it has one.
type passage struct {
	egress    func(*http.Request) (*url.URL, error)
	room      *semaphore.Weighted
	idle      time.Duration
	transport *http.Transport
}

func newPassage(egress func(*http.Request) (*url.URL, error)) *passage {
	return &passage{egress, semaphore.NewWeighted(maxTunnels), maxIdle, &http.Transport{
		Proxy: egress, DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext, TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout: time.Minute, MaxIdleConns: 32, DisableCompression: true,
	}}
}

// tunnel copies bytes both ways, until both ends have finished or neither has said anything for too long.
func (p *passage) tunnel(w http.ResponseWriter, r *http.Request) *problem.Error {
	if !p.room.TryAcquire(1) {
		return errTooManyTunnels
	}
	defer p.room.Release(1)
	far, err := p.dial(r.Host)
	if err != nil {
		return unreachable(err)
	}
	defer func() { _ = far.Close() }()
	near, err := establish(w)
	if err != nil {
		return unreachable(err)
	}
	cut := func() { _, _ = near.Close(), far.Close() }
	defer cut()
	idle := time.AfterFunc(p.idle, cut)
	defer idle.Stop()
	carry := func(to, from net.Conn) {
		if _, err := io.Copy(watched{to, idle, p.idle}, struct{ io.Reader }{from}); err != nil || closeWrite(to) != nil {
			cut()
		}
	}
	var ways sync.WaitGroup
	ways.Go(func() { carry(far, near) })
	carry(near, far)
	ways.Wait()
	return nil
}

// watched puts off a timer at each write.
type watched struct {
	io.Writer
	idle *time.Timer
	wait time.Duration
}

func (w watched) Write(p []byte) (int, error) {
	w.idle.Reset(w.wait)
	return w.Writer.Write(p)
}

func (p *passage) dial(address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), dialTimeout)
	defer cancel()
	egress, err := p.egress(&http.Request{URL: &url.URL{Scheme: "https", Host: address}})
	var conn net.Conn
	switch {
	case err != nil:
		return nil, err
	case egress == nil:
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	case egress.Scheme == "http":
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(egress.Hostname(), cmp.Or(egress.Port(), "80")))
	case egress.Scheme == "https":
		conn, err = new(tls.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(egress.Hostname(), cmp.Or(egress.Port(), "443")))
	default:
		return nil, errors.New("tunnels need an egress proxy that speaks http or https")
	}
	if err != nil {
		return nil, err
	}
	early, err := connectThrough(conn, egress.User, address)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &hijacked{Conn: conn, early: early}, nil
}

// connectThrough asks an egress proxy for a tunnel, and returns what has already come out of it.
func connectThrough(conn net.Conn, login *url.Userinfo, address string) (early []byte, _ error) {
	ask := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if password, _ := login.Password(); login != nil {
		ask.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(login.Username()+":"+password)))
	}
	if err := cmp.Or(conn.SetDeadline(time.Now().Add(dialTimeout)), ask.Write(conn)); err != nil {
		return nil, err
	}
	replies := bufio.NewReader(conn)
	res, err := http.ReadResponse(replies, ask)
	if err != nil {
		return nil, err
	} else if res.StatusCode/100 != 2 {
		return nil, fmt.Errorf("the egress proxy answered %d", res.StatusCode)
	}
	early, _ = replies.Peek(replies.Buffered())
	return bytes.Clone(early), conn.SetDeadline(time.Time{})
}

// forward is for a client that sends whole requests to its proxy, where others ask for a tunnel.
func (p *passage) forward(w http.ResponseWriter, r *http.Request) *problem.Error {
	if !p.room.TryAcquire(1) {
		return errTooManyTunnels
	}
	defer p.room.Release(1)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	idle := time.AfterFunc(p.idle, cancel)
	defer idle.Stop()
	(&httputil.ReverseProxy{
		// ReverseProxy would drop what it cannot parse of the query, and the client's own forwarding headers.
		Rewrite: func(pr *httputil.ProxyRequest) {
			pr.Out.URL.RawQuery = pr.In.URL.RawQuery
			for name, values := range pr.In.Header {
				if name == "Forwarded" || strings.HasPrefix(name, "X-Forwarded-") {
					pr.Out.Header[name] = values
				}
			}
		},
		Transport: p.transport, FlushInterval: -1,
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { unreachable(err).Write(w) },
	}).ServeHTTP(watchedAnswer{w, watched{w, idle, p.idle}}, r.WithContext(ctx))
	return nil
}

type watchedAnswer struct {
	http.ResponseWriter
	body io.Writer
}

func (w watchedAnswer) Write(p []byte) (int, error) { return w.body.Write(p) }

// Unwrap lets ReverseProxy flush.
func (w watchedAnswer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
