// Package tunnel lets the proxy's port serve as a client's HTTPS_PROXY.
//
// What happens to a CONNECT depends on its host:
//
//   - For one of Harvest's hosts, the package terminates TLS itself, with a certificate from its own CA.
//     The connection goes back to the same http.Server, through a listener, so the requests inside it reach
//     the proxy like any others. Each has a [Target] in its context.
//   - For any other host, the package passes the bytes through without reading them. Only clients on
//     loopback may do this.
//
// Some clients send their proxy a request with an absolute URL instead of a CONNECT. Those are routed by host in the same way.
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

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
)

var (
	errBadTarget = problem.New(problem.BadRequest,
		"CONNECT needs a target such as api.harvestapp.com:443.")
	errBadProxyAuth = problem.New(problem.BadRequest,
		"Proxy-Authorization must be Basic, as a proxy URL such as http://alice:x@127.0.0.1:7480 gives.")
	errOtherHost = problem.New(problem.Forbidden,
		"A tunnel to Harvest carries only requests for Harvest's names, and no further tunnel.")
	errOtherPort = problem.New(problem.Forbidden,
		"Harvest is reached only on port 443. Use https:// with no port.")
	errRemoteCaller = problem.New(problem.Forbidden,
		"Tunnels to other sites than Harvest are only for callers on loopback. Put the site in NO_PROXY.")
)

// Attach makes server accept CONNECT and absolute URLs, by wrapping its Handler and setting its ConnContext.
//
// The returned listener yields the tunnels to Harvest, and the caller must have server serve it.
// Those tunnels then get the same timeouts and graceful shutdown as the server's other connections.
func Attach(server *http.Server, ca *Authority) net.Listener {
	h := &handler{
		proxy:       server.Handler,
		passthrough: newPassthrough(http.ProxyFromEnvironment),
		tlsConfig:   &tls.Config{GetCertificate: ca.serverCertificate, MinVersion: tls.VersionTLS12},
		tunnels:     newConnListener(),
	}
	server.Handler = h
	server.ConnContext = markTunnel
	return h.tunnels
}

// markTunnel gives a Target to the context of a connection that is a tunnel to Harvest.
// The port itself speaks plain HTTP, so those are its only TLS connections.
func markTunnel(ctx context.Context, conn net.Conn) context.Context {
	tlsConn, ok := conn.(*tls.Conn)
	if !ok {
		return ctx
	}
	tunnel := tlsConn.NetConn().(*tunnelConn)
	return WithTarget(ctx, &Target{User: tunnel.user})
}

// A handler routes each request on the proxy's port to the proxy, into a new tunnel, or to another site.
type handler struct {
	proxy       http.Handler
	passthrough *passthrough
	tlsConfig   *tls.Config
	tunnels     *connListener
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	refusal := h.route(w, r)
	if refusal != nil {
		refusal.Write(w)
	}
}

// route serves the request, or else returns why it is refused.
func (h *handler) route(w http.ResponseWriter, r *http.Request) *problem.Error {
	destination := &url.URL{Host: r.Host}
	// harvestHost is empty if the destination is not Harvest.
	harvestHost := harvest.OwnHost(destination.Hostname())
	tunnel := TargetOf(r.Context())

	switch {
	case tunnel != nil:
		if harvestHost == "" || r.Method == http.MethodConnect {
			return errOtherHost
		}
		h.serveHarvest(w, r, harvestHost, tunnel.User)
		return nil

	case r.Method == http.MethodConnect:
		if destination.Hostname() == "" || destination.Port() == "" {
			return errBadTarget
		}
		if harvestHost != "" {
			return h.connectToHarvest(w, r, destination.Port())
		}
		if !fromLoopback(r) {
			return errRemoteCaller
		}
		return h.passthrough.tunnel(w, r)

	case r.URL.IsAbs() && harvestHost != "":
		user, ok := proxyUser(r)
		if !ok {
			return errBadProxyAuth
		}
		h.serveHarvest(w, r, harvestHost, user)
		return nil

	case r.URL.IsAbs() && fromLoopback(r) && !toOwnPort(r):
		return h.passthrough.forward(w, r)

	default:
		// This is a call to the base URL. If it came by way of a proxy URL that names a user, that name counts.
		if user, ok := proxyUser(r); ok && user != "" {
			r.Header.Add("X-Harvest-User", user)
		}
		h.proxy.ServeHTTP(w, r)
		return nil
	}
}

// serveHarvest gives the proxy a request that is addressed to one of Harvest's hosts.
func (h *handler) serveHarvest(w http.ResponseWriter, r *http.Request, host, user string) {
	target := &Target{Identity: host == harvest.IdentityHost, User: user}
	ctx := WithTarget(r.Context(), target)
	h.proxy.ServeHTTP(w, r.WithContext(ctx))
}

// connectToHarvest accepts a CONNECT to Harvest, and hands the connection back to the server as a TLS connection.
func (h *handler) connectToHarvest(w http.ResponseWriter, r *http.Request, port string) *problem.Error {
	if port != "443" {
		return errOtherPort
	}
	user, ok := proxyUser(r)
	if !ok {
		return errBadProxyAuth
	}
	// An error means that the client has gone, so there is nobody to tell.
	conn, err := acceptTunnel(w)
	if err == nil {
		conn.user = user
		h.tunnels.deliver(tls.Server(conn, h.tlsConfig))
	}
	return nil
}

// proxyUser returns the user name in the client's proxy URL, which is empty if there is none. It reports
// false if Proxy-Authorization is malformed. The password is ignored: it is there because some clients need one.
func proxyUser(r *http.Request) (user string, ok bool) {
	header := r.Header.Get("Proxy-Authorization")
	if header == "" {
		return "", true
	}
	scheme, encoded, _ := strings.Cut(header, " ")
	credentials, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	if err != nil || !strings.EqualFold(scheme, "Basic") {
		return "", false
	}
	user = string(credentials)
	// A user's name may contain a colon, so the password starts after the last one.
	if colon := strings.LastIndexByte(user, ':'); colon >= 0 {
		user = user[:colon]
	}
	return user, true
}

func fromLoopback(r *http.Request) bool {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && peer.Addr().IsLoopback()
}

// toOwnPort reports whether r's absolute URL has the port on which r arrived.
// That is so when a client sends a call to the base URL by way of its http_proxy.
func toOwnPort(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return ok && r.URL.Port() == strconv.Itoa(local.Port)
}
