// Package tunnel lets the proxy's port serve as a client's HTTPS_PROXY. It opens what is addressed to
// Harvest's own names, with a CA of its own, and hands it to the proxy. All else it passes on unread.
package tunnel

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"harvest-proxy/internal/direct"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
)

var (
	errBadTarget = problem.New(problem.BadRequest, "CONNECT needs a target such as api.harvestapp.com:443.")
	errBadLogin  = problem.New(problem.BadRequest, "Proxy-Authorization must be Basic, as a proxy URL such as http://alice:x@127.0.0.1:7480 gives.")
	errOtherHost = problem.New(problem.Forbidden, "A tunnel to Harvest carries only requests for Harvest's names, and no further tunnel.")
	errOtherPort = problem.New(problem.Forbidden, "Harvest is reached only on port 443. Use https:// with no port.")
	errRemote    = problem.New(problem.Forbidden, "Tunnels to other sites than Harvest are only for callers on loopback. Put the site in NO_PROXY.")
)

// A Front stands before the proxy's handler. It is also the listener on which its
// server gets the tunnels that it has opened, so that they end as any connection does.
type Front struct {
	proxy  http.Handler
	tls    *tls.Config
	others *passage

	opened  chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

// Attach puts a Front before server's handler. Have server serve the Front too.
func Attach(server *http.Server, ca *Authority) *Front {
	f := &Front{
		proxy: server.Handler, others: newPassage(http.ProxyFromEnvironment), opened: make(chan net.Conn), closed: make(chan struct{}),
		tls: &tls.Config{GetCertificate: ca.certificate, MinVersion: tls.VersionTLS12},
	}
	server.Handler = f
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		if secured, ok := conn.(*tls.Conn); ok {
			return direct.With(ctx, &direct.Address{User: secured.NetConn().(*hijacked).user})
		}
		return ctx
	}
	return f
}

func (f *Front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if refusal := f.route(w, r); refusal != nil {
		refusal.Write(w)
	}
}

func (f *Front) route(w http.ResponseWriter, r *http.Request) *problem.Error {
	target := &url.URL{Host: r.Host}
	own, connect := harvest.OwnHost(target.Hostname()), r.Method == http.MethodConnect
	switch outer := direct.Of(r.Context()); {
	case outer != nil && (own == "" || connect):
		return errOtherHost
	case outer != nil:
		f.hand(w, r, own, outer.User)
	case connect && (target.Hostname() == "" || target.Port() == ""):
		return errBadTarget
	case connect && own != "" && target.Port() != "443":
		return errOtherPort
	case connect && own != "", r.URL.IsAbs() && own != "":
		switch user, ok := loginOf(r); {
		case !ok:
			return errBadLogin
		case connect:
			f.open(w, user)
		default:
			f.hand(w, r, own, user)
		}
	case connect && !onLoopback(r):
		return errRemote
	case connect:
		return f.others.tunnel(w, r)
	case r.URL.IsAbs() && onLoopback(r) && !toOwnPort(r):
		return f.others.forward(w, r)
	default:
		if user, ok := loginOf(r); ok && user != "" {
			// A call to the base URL can come by way of the proxy URL too.
			r.Header.Add("X-Harvest-User", user)
		}
		f.proxy.ServeHTTP(w, r)
	}
	return nil
}

// hand gives the proxy a request for one of Harvest's names.
func (f *Front) hand(w http.ResponseWriter, r *http.Request, host, user string) {
	f.proxy.ServeHTTP(w, r.WithContext(direct.With(r.Context(), &direct.Address{Identity: host == harvest.IdentityHost, User: user})))
}

// loginOf returns the user name in the client's proxy URL. The password means nothing, but some clients need one.
func loginOf(r *http.Request) (user string, ok bool) {
	header := r.Header.Get("Proxy-Authorization")
	scheme, encoded, _ := strings.Cut(header, " ")
	login, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	// A user's name may hold a colon itself.
	if user = string(login); strings.Contains(user, ":") {
		user = user[:strings.LastIndexByte(user, ':')]
	}
	return user, header == "" || err == nil && strings.EqualFold(scheme, "Basic")
}

func onLoopback(r *http.Request) bool {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && peer.Addr().IsLoopback()
}

// toOwnPort is true of a call to the base URL that a client has sent by way of its http_proxy.
func toOwnPort(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return ok && r.URL.Port() == strconv.Itoa(local.Port)
}

// open answers a CONNECT to Harvest, and becomes the far end of its TLS.
func (f *Front) open(w http.ResponseWriter, user string) {
	conn, err := establish(w)
	if err != nil {
		return
	}
	conn.user = user
	select {
	case f.opened <- tls.Server(conn, f.tls):
	case <-f.closed:
		_ = conn.Close()
	}
}

// Accept implements net.Listener.
func (f *Front) Accept() (net.Conn, error) {
	select {
	case conn := <-f.opened:
		return conn, nil
	case <-f.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (f *Front) Close() error {
	f.closing.Do(func() { close(f.closed) })
	return nil
}

// Addr implements net.Listener. Nothing can dial it.
func (f *Front) Addr() net.Addr { return &net.UnixAddr{Name: "tunnels"} }
