package sandbox

import (
	"context"
	"fmt"
	"io"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/app"
)

// greet tells a newcomer what is running and what to try.
func greet(ctx context.Context, w io.Writer, a *app.App, server *app.Server, live bool) error {
	base, whoAmI := fmt.Sprintf("http://%s/u/%s", server.ProxyAddr(), user), "/account/who_am_i"
	if roots := a.Settings.Dialect.PathPrefixes; len(roots) > 0 {
		base, whoAmI = base+roots[0], "/users/me"
	}
	harvest := fmt.Sprintf("a stand-in, whose tokens last %s: watch the log for refreshes", tokenLife)
	if live {
		harvest = "the one at " + string(a.Settings.UpstreamURL) + ", so writes are real"
	}
	fmt.Fprintf(w, `The proxy is real. Redis is embedded, and forgets everything at exit.
Harvest is %s.

HARVEST_BASE_URL=%s

curl %[2]s%s

`, harvest, base, whoAmI)
	if live {
		fmt.Fprint(w, "If that gives reauthorization_required, Harvest has refused HARVEST_ACCESS_TOKEN: check it, and start again.\n\n")
	} else {
		link, err := a.Grants("sandbox").Connect(ctx, "bob", admin.LinkOptions{})
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "To connect bob, open this in a browser, and then curl with his name for alice's:\n%s\n\n", link.URL)
		fmt.Fprint(w, "For a program that has Harvest's host built in, see harvest-sandbox --help.\n\n")
	}
	_, err := fmt.Fprintf(w, "Metrics are at http://%s/metrics. Ctrl-C stops the sandbox.\n\n", server.OpsAddr())
	return err
}
