package sandbox

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/console"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/base/logbuffer"
	"harvest-proxy/internal/settings"
)

// serve runs the proxy with its console until ctx ends.
func (s *sandbox) serve(ctx context.Context) error {
	environ := slices.Clone(s.environ)
	vars := env.ToMap(environ)
	if !s.live() && vars["PROXY_PUBLIC_URL"] == "" {
		// A browser reaches the connect pages straight at their listen address.
		address := resolvePort(vars["PROXY_CONNECT_LISTEN"])
		environ = append(environ, "PROXY_CONNECT_LISTEN="+address, "PROXY_PUBLIC_URL=http://"+settings.Address(address).Local())
	}
	// An admin token of the person's own is never printed, so only a generated one is remembered.
	var generatedToken string
	if vars["PROXY_ADMIN_TOKEN"] == "" && vars["PROXY_ADMIN_TOKEN_FILE"] == "" {
		generatedToken = rand.Text()
		environ = append(environ, "PROXY_ADMIN_TOKEN="+generatedToken)
	}

	a, err := s.newApp(ctx, environ)
	if err != nil {
		return err
	}
	server, err := a.Listen()
	if err != nil {
		return err
	}
	if !s.live() {
		if err := addSampleGrants(ctx, a, s.fakeHarvest); err != nil {
			return err
		}
		addSampleUsage(ctx, a)
		prefix, whoAmI := apiPaths(a.Settings)
		go sendSampleTraffic(ctx, "http://"+server.ProxyAddr().String(), prefix+whoAmI)
	}
	welcome, err := s.welcome(ctx, a, server, generatedToken)
	if err != nil {
		return err
	}
	printOrMoveOn(ctx, s.process.Stdout, welcome)
	a.ShutdownBeginsAfter(ctx)
	return server.Serve(ctx)
}

// printOrMoveOn writes text to w. If w's reader has stalled, it returns after a second, and the write finishes later.
func printOrMoveOn(ctx context.Context, w io.Writer, text string) {
	buffer := logbuffer.New(w, len(text))
	fmt.Fprint(buffer, text)
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	buffer.Flush(ctx)
}

// resolvePort replaces a port of 0 in a listen address with a free one, since the port is part of every connect link.
// An address that cannot be listened on is returned as it is, for the App to report.
func resolvePort(address string) string {
	probe, err := net.Listen("tcp", address)
	if err != nil {
		return address
	}
	defer func() { _ = probe.Close() }()
	host, _, _ := net.SplitHostPort(address)
	_, port, _ := net.SplitHostPort(probe.Addr().String())
	return net.JoinHostPort(host, port)
}

// apiPaths returns the path prefix of the API version, and the path below it that says who a token belongs to.
func apiPaths(s *settings.Settings) (prefix, whoAmI string) {
	if prefixes := s.APIVersion.PathPrefixes; len(prefixes) > 0 {
		return prefixes[0], "/users/me"
	}
	return "", "/account/who_am_i"
}

// welcome tells a newcomer what is running and what to try. generatedToken is empty if they gave their own admin token.
func (s *sandbox) welcome(ctx context.Context, a *app.App, server *app.Server, generatedToken string) (string, error) {
	w := &strings.Builder{}
	prefix, whoAmI := apiPaths(a.Settings)
	baseURL := fmt.Sprintf("http://%s/u/%s%s", server.ProxyAddr(), sandboxUser, prefix)
	opsURL := "http://" + settings.Address(server.OpsAddr().String()).Local()

	fmt.Fprintln(w, "The proxy is real. Redis is embedded, and forgets everything at exit.")
	if s.live() {
		fmt.Fprintf(w, "Harvest is the one at %s, so writes are real.\n\n", string(a.Settings.UpstreamURL))
	} else {
		fmt.Fprintf(w, "Harvest is a fake, whose tokens last %s: watch the log for refreshes.\n\n", tokenLifetime)
	}
	fmt.Fprintf(w, "HARVEST_BASE_URL=%s\n\n", baseURL)
	fmt.Fprintf(w, "curl %s%s\n\n", baseURL, whoAmI)
	fmt.Fprintf(w, "The console is at %s%s\n", opsURL, console.Root)
	fmt.Fprintf(w, "Sign in with %s\n", cmp.Or(generatedToken, "your PROXY_ADMIN_TOKEN."))

	if s.live() {
		fmt.Fprint(w, "\nIf curl gives reauthorization_required, Harvest has refused HARVEST_ACCESS_TOKEN: "+
			"check it, and start again.\n\n")
	} else {
		link, err := a.Grants("sandbox").Connect(ctx, "bob", admin.LinkOptions{})
		if err != nil {
			return "", err
		}
		fmt.Fprintf(w, "It shows sample users and made-up traffic. The refreshes of %s fail on purpose.\n\n", failingSample)
		fmt.Fprintf(w, "To connect bob, open this in a browser, and then curl with his name for alice's:\n%s\n\n", link.URL)
		fmt.Fprint(w, "For a program that has Harvest's host built in, see harvest-sandbox --help.\n\n")
	}
	fmt.Fprintf(w, "Metrics are at %s/metrics. Ctrl-C stops the sandbox.\n\n", opsURL)
	return w.String(), nil
}
