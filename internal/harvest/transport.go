package harvest

import (
	"net"
	"net/http"
	"time"
)

// NewTransport returns a connection pool for calls to Harvest. How long to wait
// for a response is left to each request's context.
func NewTransport() *http.Transport {
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second, KeepAlive: 30 * time.Second}).DialContext,
		TLSHandshakeTimeout: 10 * time.Second,
		IdleConnTimeout:     90 * time.Second,
		MaxIdleConnsPerHost: 128,
		ForceAttemptHTTP2:   true,
		// Without pings, every request would keep going to one dead connection.
		HTTP2: &http.HTTP2Config{
			SendPingTimeout:  15 * time.Second,
			PingTimeout:      10 * time.Second,
			WriteByteTimeout: 30 * time.Second,
		},
		// Whoever sends a request asks for gzip, and decompresses the response itself.
		DisableCompression: true,
	}
}
