//go:build linux

package bench

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"

	"harvest-proxy/internal/test/testrig"
)

const entriesPath = "/v2/time_entries"

// upstream serves a page of 2 KB over plain HTTP to any request with a token.
func (b *bench) upstream() origin {
	const records = 2
	server := httptest.NewUnstartedServer(nil)
	address := "http://" + server.Listener.Addr().String()
	entry := strings.TrimSuffix(strings.Repeat(`{"id":636709355,"spent_date":"2027-01-04","hours":2.11,"notes":"Reviewed the plan, and wrote it up",`+
		`"is_locked":false,"created_at":"2027-01-04T15:01:23Z","project":{"id":14307913,"name":"Marketing Website"},"task":{"id":8083365,"name":"Design"},"more":[`, 3), `,"more":[`) + "}]}]}"
	page := fmt.Appendf(nil, `{"time_entries":[%s],%s`, strings.Repeat(entry+",", records-1)+entry, pageEnd(address, records))
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ") {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.Header().Set("Content-Type", "application/json; charset=utf-8")
		w.Header().Set("Content-Length", strconv.Itoa(len(page)))
		_, _ = w.Write(page)
	})
	server.Start()
	b.Cleanup(server.Close)
	return origin{url: address}
}

// ours returns the proxy as it is deployed. Its url is that of the page.
func (b *bench) ours(name string, upstream origin, rateLimit string, more ...string) *subject {
	_, environ := b.deployment(append(more, "HARVEST_UPSTREAM_URL="+upstream.url, "SSL_CERT_FILE="+upstream.roots, "PROXY_RATE_LIMIT="+rateLimit)...)
	s := b.pod(name, environ)
	s.url += "/u/" + b.connect(environ, "user", 1, lasting, madeUp)[0] + entriesPath
	var page strings.Builder
	if b.get(s.url, &page); strings.Count(page.String(), s.url+"?page=") != 4 {
		b.Fatalf("the links were not rewritten: %.200s", &page)
	}
	return s
}

func (b *bench) rival(name, port string, environ []string, command ...string) *subject {
	s := &subject{Process: b.start(environ, command...), name: name, url: "http://127.0.0.1:" + port + entriesPath}
	testrig.Eventually(b, name+" serves", func() bool {
		if s.Exited() {
			b.Fatalf("%s exited: %s", name, &s.Output)
		}
		status, _ := b.get(s.url, io.Discard)
		return status == http.StatusOK
	})
	return s
}

// caddy serves plain HTTP, and whatever more sites are given, which can import the same route.
func (b *bench) caddy(upstream origin, more ...string) *subject {
	return b.caddyWith(upstream, []string{`Authorization "Bearer fixed"`}, more...)
}

// caddyWith sets headers on each request. Each is a name and a value, as a Caddyfile has them.
func (b *bench) caddyWith(upstream origin, headers []string, more ...string) *subject {
	port := testrig.FreePort(b)
	config := fmt.Sprintf(`{
	admin off
	auto_https off
}
(route) {
	bind 127.0.0.1
	reverse_proxy %s {
		header_up %s
		transport http {
			keepalive_idle_conns_per_host 128
		}
	}
}
http://:%s {
	import route
}
%s`, upstream.url, strings.Join(headers, "\n\t\theader_up "), port, strings.Join(more, "\n"))
	return b.rival("Caddy", port, []string{"HOME=" + b.TempDir(), "SSL_CERT_FILE=" + upstream.roots},
		testrig.Need(b, "caddy"), "run", "--adapter", "caddyfile", "--config", testrig.File(b, config))
}

func (b *bench) nginx(upstream origin) *subject {
	port := testrig.FreePort(b)
	config := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid;
events {}
http {
	access_log off; keepalive_requests 10000000;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	upstream harvest { server %s; keepalive 128; keepalive_requests 10000000; }
	server {
		listen 127.0.0.1:%s;
		location / {
			proxy_pass http://harvest; proxy_http_version 1.1;
			proxy_set_header Connection ""; proxy_set_header Authorization "Bearer fixed";
		}
	}
}
`, strings.TrimPrefix(upstream.url, "http://"), port)
	return b.rival("nginx", port, []string{}, testrig.Need(b, "nginx"), "-p", b.TempDir(), "-e", "stderr", "-c", testrig.File(b, config))
}

// With these set, the test binary is the bare proxy.
const bareUpstream, bareListen = "BARE_UPSTREAM", "BARE_LISTEN"

func (b *bench) bare(upstream origin) *subject {
	port := testrig.FreePort(b)
	return b.rival("bare ReverseProxy", port, []string{bareUpstream + "=" + upstream.url, bareListen + "=127.0.0.1:" + port}, testrig.Must(os.Executable()))
}

func serveBare(address, upstream string) {
	target := testrig.Must(url.Parse(upstream))
	panic(http.ListenAndServe(address, &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Header.Set("Authorization", "Bearer fixed")
		},
		Transport:  &http.Transport{MaxIdleConnsPerHost: 128},
		BufferPool: &buffers{},
	}))
}

type buffers struct{ pool sync.Pool }

func (p *buffers) Put(buffer []byte) { p.pool.Put(&buffer) }

func (p *buffers) Get() []byte {
	if buffer, ok := p.pool.Get().(*[]byte); ok {
		return *buffer
	}
	return make([]byte, 32<<10)
}
