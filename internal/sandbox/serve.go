package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
	"harvest-proxy/internal/console"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/standin"
)

// A tour is a sandbox that serves until it is stopped.
type tour struct {
	app *app.App
	// harvest is nil if the sandbox is live.
	harvest *standin.Harvest
	// adminToken is empty if the person has given their own, which is then not printed.
	adminToken string
}

func (t tour) serve(ctx context.Context, w io.Writer) error {
	server, err := t.app.Listen()
	if err != nil {
		return err
	}
	if t.harvest != nil {
		if err := addSamples(ctx, t.app, t.harvest); err != nil {
			return err
		}
		inventPast(ctx, t.app)
		root, whoAmI := t.paths()
		go makeTraffic(ctx, fmt.Sprint("http://", server.ProxyAddr()), root+whoAmI)
	}
	if err := t.greet(ctx, w, server); err != nil {
		return err
	}
	return server.Serve(ctx)
}

// paths returns the end of the dialect's base URL, and the path below it that names a token's owner.
func (t tour) paths() (root, whoAmI string) {
	if roots := t.app.Settings.Dialect.PathPrefixes; len(roots) > 0 {
		return roots[0], "/users/me"
	}
	return "", "/account/who_am_i"
}

// greet tells a newcomer what is running and what to try.
func (t tour) greet(ctx context.Context, w io.Writer, server *app.Server) error {
	root, whoAmI := t.paths()
	harvest := fmt.Sprintf("a stand-in, whose tokens last %s: watch the log for refreshes", tokenLife)
	if t.harvest == nil {
		harvest = "the one at " + string(t.app.Settings.UpstreamURL) + ", so writes are real"
	}
	fmt.Fprintf(w, `The proxy is real. Redis is embedded, and forgets everything at exit.
Harvest is %s.

HARVEST_BASE_URL=%s

curl %[2]s%s

`, harvest, fmt.Sprintf("http://%s/u/%s%s", server.ProxyAddr(), user, root), whoAmI)
	ops := "http://" + settings.Address(server.OpsAddr().String()).Local()
	fmt.Fprintf(w, "The console is at %s%s\nSign in with %s\n", ops, console.Root, cmp.Or(t.adminToken, "your PROXY_ADMIN_TOKEN."))
	if t.harvest == nil {
		fmt.Fprint(w, "\nIf curl gives reauthorization_required, Harvest has refused HARVEST_ACCESS_TOKEN: check it, and start again.\n\n")
	} else {
		link, err := t.app.Grants("sandbox").Connect(ctx, "bob", admin.LinkOptions{})
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "It shows sample users and made-up traffic. The refreshes of %s fail on purpose.\n\n", failingSample)
		fmt.Fprintf(w, "To connect bob, open this in a browser, and then curl with his name for alice's:\n%s\n\n", link.URL)
		fmt.Fprint(w, "For a program that has Harvest's host built in, see harvest-sandbox --help.\n\n")
	}
	_, err := fmt.Fprintf(w, "Metrics are at %s/metrics. Ctrl-C stops the sandbox.\n\n", ops)
	return err
}
