// Package sandbox runs the proxy's real wiring on an embedded Redis and, unless
// told otherwise, a stand-in Harvest with sample users and traffic.
package sandbox

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/runner"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/standin"
	"harvest-proxy/tokenstore"
)

const (
	user = "alice"
	// tokenLife is short, so that a refresh can be seen.
	tokenLife = 20 * time.Second
)

// defaults suit a person at a terminal. The environment overrides them.
var defaults = []string{
	"PROXY_OPS_LISTEN=127.0.0.1:7481", "PROXY_CONNECT_LISTEN=127.0.0.1:7482", "PROXY_SWEEP_INTERVAL=1s", "LOG_FORMAT=text",
}

var errNoToken = errors.New("--live needs a personal access token in HARVEST_ACCESS_TOKEN; Harvest makes them at https://id.getharvest.com/developers")

const help = `Usage: harvest-sandbox [--live]
       harvest-sandbox [--live] run [--user alice] -- PROGRAM [ARGUMENT...]

The first serves until Ctrl-C. The second runs a program as "harvest-proxy run" does.

`

// A visit is what the sandbox was asked to do.
type visit struct {
	live bool
	// program has no Args if the sandbox is to serve.
	program runner.Program
	user    string
}

// Run runs the sandbox until ctx or its program ends, and returns its exit code.
func Run(ctx context.Context, args, environ []string, stdin io.Reader, stdout, stderr io.Writer) int {
	v := visit{program: runner.Program{Environ: environ, Stdin: stdin, Stdout: stdout, Stderr: stderr}}
	flags := flag.NewFlagSet("harvest-sandbox", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() { fmt.Fprint(stderr, help); flags.PrintDefaults() }
	flags.BoolVar(&v.live, "live", false, "call the configured Harvest, with HARVEST_ACCESS_TOKEN (and HARVEST_ACCOUNT_ID) as alice's grant")
	flags.StringVar(&v.user, "user", user, "with run, the user of requests that name none")
	err := flags.Parse(args)
	running := err == nil && flags.Arg(0) == "run"
	if running {
		err = flags.Parse(flags.Args()[1:])
	}
	switch v.program.Args = flags.Args(); {
	case errors.Is(err, flag.ErrHelp):
		return 0
	case err != nil:
		return 2
	case running != (flags.NArg() > 0):
		flags.Usage()
		return 2
	}
	code, err := v.run(ctx, environ)
	if err == nil {
		return code
	}
	fmt.Fprintln(stderr, "harvest-sandbox:", err)
	if _, invalid := errors.AsType[settings.InvalidError](err); invalid || errors.Is(err, errNoToken) {
		return 2
	}
	return cmp.Or(code, 1)
}

func (v visit) run(ctx context.Context, environ []string) (code int, _ error) {
	live, running := v.live, len(v.program.Args) > 0
	if running {
		// A signal is for the program, which may still need the proxy.
		ctx = context.WithoutCancel(ctx)
	}
	redis, err := miniredis.Run()
	if err != nil {
		return 0, err
	}
	defer redis.Close()
	go keepTime(ctx, redis)

	vars := env.ToMap(environ)
	// Whatever the shell holds, the sandbox must not reach a real Redis, nor
	// send real credentials to the stand-in.
	environ = slices.DeleteFunc(slices.Concat(defaults, environ), func(entry string) bool {
		return strings.HasPrefix(entry, "REDIS_") || !live && strings.HasPrefix(entry, "HARVEST_CLIENT_")
	})
	environ = append(environ, "REDIS_URL=redis://"+redis.Addr())

	var grant []byte
	var t tour
	if live {
		if vars["HARVEST_ACCESS_TOKEN"] == "" {
			return 0, errNoToken
		}
		grant, err = json.Marshal(map[string]string{"access_token": vars["HARVEST_ACCESS_TOKEN"], "account_id": vars["HARVEST_ACCOUNT_ID"]})
	} else {
		t.harvest = standin.Start(standin.Options{V1: vars["HARVEST_API_VERSION"] == "v1", TokenLife: tokenLife, RealLinks: running})
		defer t.harvest.Close()
		environ = slices.Concat(environ, t.harvest.Environ(), []string{"HARVEST_SUBDOMAIN="})
		grant, err = json.Marshal(t.harvest.Authorize(user))
	}
	if err != nil {
		return 0, err
	}

	if running {
		environ = v.program.Settings(environ, v.user)
	} else if !live && vars["PROXY_PUBLIC_URL"] == "" {
		environ = append(environ, ownConnectPages(env.ToMap(environ)["PROXY_CONNECT_LISTEN"])...)
	}
	if !running && vars["PROXY_ADMIN_TOKEN"]+vars["PROXY_ADMIN_TOKEN_FILE"] == "" {
		t.adminToken = rand.Text()
		environ = append(environ, "PROXY_ADMIN_TOKEN="+t.adminToken)
	}

	if t.app, err = connected(ctx, environ, grant, v.program.Stderr); err != nil {
		return 0, err
	}
	if running {
		v.program.Environ = slices.DeleteFunc(slices.Clone(v.program.Environ), func(entry string) bool {
			return live && strings.HasPrefix(entry, "HARVEST_ACCESS_TOKEN=")
		})
		return v.program.Run(t.app)
	}
	return 0, t.serve(ctx, v.program.Stdout)
}

// ownConnectPages returns the settings for connect pages that a browser reaches
// straight at their listen address. A port of 0 must be settled first, since it
// is part of every link. An address that cannot be had is left for the App to report.
func ownConnectPages(listen string) []string {
	if probe, err := net.Listen("tcp", listen); err == nil {
		host, _, _ := net.SplitHostPort(listen)
		_, port, _ := net.SplitHostPort(probe.Addr().String())
		listen = net.JoinHostPort(host, port)
		defer func() { _ = probe.Close() }()
	}
	return []string{"PROXY_CONNECT_LISTEN=" + listen, "PROXY_PUBLIC_URL=http://" + settings.Address(listen).Local()}
}

// connected returns an App in which the sandbox's user has the grant.
func connected(ctx context.Context, environ []string, grantJSON []byte, logs io.Writer) (*app.App, error) {
	s, err := settings.Load(environ)
	if err != nil {
		return nil, err
	}
	grant, err := tokenstore.ParseGrant(grantJSON)
	if err != nil {
		return nil, err
	}
	a, err := app.New(s, logs)
	if err != nil {
		return nil, err
	}
	_, err = a.Grants("sandbox").Put(ctx, user, grant)
	return a, err
}

// keepTime makes keys expire, which miniredis does only when told that time has passed.
func keepTime(ctx context.Context, redis *miniredis.Miniredis) {
	const step = 100 * time.Millisecond
	for tick := time.Tick(step); ctx.Err() == nil; <-tick {
		redis.FastForward(step)
	}
}
