package tunnel

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"
)

const dialTimeout = 10 * time.Second

// An egressFunc returns the egress proxy for a request, or nil if there is none, as http.Transport's Proxy does.
type egressFunc func(*http.Request) (*url.URL, error)

// dialSite connects to address, either directly or by a CONNECT through the egress proxy.
func dialSite(egress egressFunc, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), dialTimeout)
	defer cancel()

	proxyURL, err := egress(&http.Request{URL: &url.URL{Scheme: "https", Host: address}})
	if err != nil {
		return nil, err
	}
	if proxyURL == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}

	conn, err := dialEgressProxy(ctx, proxyURL)
	if err != nil {
		return nil, err
	}
	tunnel, err := requestTunnel(conn, proxyURL.User, address)
	if err != nil {
		closeErr := conn.Close()
		return nil, errors.Join(err, closeErr)
	}
	return tunnel, nil
}

func dialEgressProxy(ctx context.Context, proxyURL *url.URL) (net.Conn, error) {
	switch proxyURL.Scheme {
	case "http":
		address := net.JoinHostPort(proxyURL.Hostname(), cmp.Or(proxyURL.Port(), "80"))
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	case "https":
		address := net.JoinHostPort(proxyURL.Hostname(), cmp.Or(proxyURL.Port(), "443"))
		return new(tls.Dialer).DialContext(ctx, "tcp", address)
	default:
		return nil, errors.New("tunnels need an egress proxy that speaks http or https")
	}
}

// requestTunnel asks the egress proxy at the other end of conn for a tunnel to address. credentials may be nil.
func requestTunnel(conn net.Conn, credentials *url.Userinfo, address string) (*tunnelConn, error) {
	req := &http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Opaque: address},
		Host:   address,
		Header: http.Header{},
	}
	if credentials != nil {
		password, _ := credentials.Password()
		encoded := base64.StdEncoding.EncodeToString([]byte(credentials.Username() + ":" + password))
		req.Header.Set("Proxy-Authorization", "Basic "+encoded)
	}

	if err := conn.SetDeadline(time.Now().Add(dialTimeout)); err != nil {
		return nil, err
	}
	if err := req.Write(conn); err != nil {
		return nil, err
	}
	reader := bufio.NewReader(conn)
	resp, err := http.ReadResponse(reader, req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode/100 != 2 {
		return nil, fmt.Errorf("the egress proxy answered %d", resp.StatusCode)
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return nil, err
	}
	return newTunnelConn(conn, reader), nil
}
