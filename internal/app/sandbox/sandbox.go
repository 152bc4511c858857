// Package sandbox is the harvest-sandbox command. It runs the real proxy on an embedded Redis, with a grant for the
// user alice. Harvest is a fake, unless --live is given.
//
// With no command it serves until it is stopped, and with the fake it adds sample users and traffic for the console
// to show. With "run" it runs a program instead, as package runner does for "harvest-proxy run".
package sandbox

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/app/runner"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/settings"
	"harvest-proxy/tokenstore"
)

const (
	// sandboxUser has a grant from the start.
	sandboxUser = "alice"
	// tokenLifetime is short, so that a refresh can be seen.
	tokenLifetime = 20 * time.Second
)

const (
	exitFailed = 1
	exitUsage  = 2
)

// defaultSettings suit a person at a terminal. The environment overrides them.
var defaultSettings = []string{
	"PROXY_OPS_LISTEN=127.0.0.1:7481",
	"PROXY_CONNECT_LISTEN=127.0.0.1:7482",
	"PROXY_SWEEP_INTERVAL=1s",
	"LOG_FORMAT=text",
}

var (
	errUsage   = errors.New("bad arguments")
	errNoToken = errors.New("--live needs a personal access token in HARVEST_ACCESS_TOKEN; " +
		"Harvest makes them at https://id.getharvest.com/developers")
)

const help = `Usage: harvest-sandbox [--live]
       harvest-sandbox [--live] run [--user alice] -- PROGRAM [ARGUMENT...]

The first serves until Ctrl-C. The second runs a program as "harvest-proxy run" does.

`

// Run runs the sandbox until ctx or its program ends, and returns its exit code.
func Run(ctx context.Context, p app.Process) int {
	opts, err := parseArgs(p.Args, p.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	}
	if err != nil {
		return exitUsage
	}

	app.SurviveBrokenPipes()
	p.Log = app.NewLogOutput(p.Stderr)
	defer p.Log.Flush()

	code, err := run(ctx, p, opts)
	if err == nil {
		return code
	}
	fmt.Fprintln(p.Log, "harvest-sandbox:", err)
	_, badSettings := errors.AsType[settings.InvalidError](err)
	if badSettings || errors.Is(err, errNoToken) {
		return exitUsage
	}
	return cmp.Or(code, exitFailed)
}

// options are what the command line asks for.
type options struct {
	live bool
	// program is the program to run, with its arguments. It is empty if the sandbox is to serve.
	program []string
	// user is the user of the program's requests that name none.
	user string
}

// parseArgs reads the command line. If it returns an error, it has already explained it on stderr.
func parseArgs(args []string, stderr io.Writer) (options, error) {
	var opts options
	flags := flag.NewFlagSet("harvest-sandbox", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() {
		fmt.Fprint(stderr, help)
		flags.PrintDefaults()
	}
	flags.BoolVar(&opts.live, "live", false,
		"call the configured Harvest, with HARVEST_ACCESS_TOKEN (and HARVEST_ACCOUNT_ID) as alice's grant")
	flags.StringVar(&opts.user, "user", sandboxUser, "with run, the user of requests that name none")

	if err := flags.Parse(args); err != nil {
		return options{}, err
	}
	if flags.NArg() == 0 {
		return opts, nil
	}
	if flags.Arg(0) == "run" {
		// Flags may come after "run" too.
		if err := flags.Parse(flags.Args()[1:]); err != nil {
			return options{}, err
		}
		opts.program = flags.Args()
	}
	if len(opts.program) == 0 {
		flags.Usage()
		return options{}, errUsage
	}
	return opts, nil
}

// A sandbox is what the proxy runs on.
type sandbox struct {
	process app.Process
	// environ has the proxy's settings.
	environ []string
	// fakeHarvest is nil if the sandbox is live.
	fakeHarvest *fake.Harvest
}

// run starts Redis and the fake Harvest, and then serves or runs the program. code is the program's exit code.
func run(ctx context.Context, p app.Process, opts options) (code int, err error) {
	given := env.ToMap(p.Environ)
	if opts.live && given["HARVEST_ACCESS_TOKEN"] == "" {
		return 0, errNoToken
	}
	hasProgram := len(opts.program) > 0
	if hasProgram {
		// A signal is meant for the program, which may still need the proxy.
		ctx = context.WithoutCancel(ctx)
	}

	redis, err := miniredis.Run()
	if err != nil {
		return 0, err
	}
	defer redis.Close()
	go expireKeys(ctx, redis)

	// Whatever the environment holds, the sandbox must not reach a real Redis, nor send real credentials to the fake.
	s := &sandbox{process: p}
	s.environ = withoutPrefix(slices.Concat(defaultSettings, p.Environ), "REDIS_")
	s.environ = append(s.environ, "REDIS_URL=redis://"+redis.Addr())
	if !opts.live {
		s.fakeHarvest = fake.Start(fake.Options{
			V1:        given["HARVEST_API_VERSION"] == "v1",
			TokenLife: tokenLifetime,
			RealLinks: hasProgram,
		})
		defer s.fakeHarvest.Close()
		s.environ = withoutPrefix(s.environ, "HARVEST_CLIENT_")
		s.environ = append(s.environ, s.fakeHarvest.Environ()...)
		s.environ = append(s.environ, "HARVEST_SUBDOMAIN=")
	}

	if hasProgram {
		return s.runProgram(ctx, opts)
	}
	return 0, s.serve(ctx)
}

func (s *sandbox) live() bool { return s.fakeHarvest == nil }

func (s *sandbox) runProgram(ctx context.Context, opts options) (code int, err error) {
	program := runner.Program{
		Args:    opts.program,
		Environ: s.process.Environ,
		Stdin:   s.process.Stdin,
		Stdout:  s.process.Stdout,
		Stderr:  s.process.Stderr,
	}
	if s.live() {
		// The token is not one of the proxy's settings, so the runner would pass it on.
		program.Environ = withoutPrefix(program.Environ, "HARVEST_ACCESS_TOKEN=")
	}
	a, err := s.newApp(ctx, program.ProxyEnviron(s.environ, opts.user))
	if err != nil {
		return 0, err
	}
	return program.Run(a)
}

// newApp returns an App with the settings in environ, in which sandboxUser has a grant.
func (s *sandbox) newApp(ctx context.Context, environ []string) (*app.App, error) {
	a, err := s.process.NewApp(environ)
	if err != nil {
		return nil, err
	}
	record, err := s.grantJSON()
	if err != nil {
		return nil, err
	}
	grant, err := tokenstore.ParseGrant(record)
	if err != nil {
		return nil, err
	}
	_, err = a.Grants("sandbox").Put(ctx, sandboxUser, grant)
	return a, err
}

// grantJSON returns sandboxUser's grant: the personal access token if the sandbox is live, or else tokens from the fake.
func (s *sandbox) grantJSON() ([]byte, error) {
	if s.live() {
		given := env.ToMap(s.process.Environ)
		return json.Marshal(map[string]string{
			"access_token": given["HARVEST_ACCESS_TOKEN"],
			"account_id":   given["HARVEST_ACCOUNT_ID"],
		})
	}
	tokens := s.fakeHarvest.Authorize(sandboxUser)
	return json.Marshal(tokens)
}

// withoutPrefix returns a copy of environ without the entries that start with prefix.
func withoutPrefix(environ []string, prefix string) []string {
	return slices.DeleteFunc(slices.Clone(environ), func(entry string) bool { return strings.HasPrefix(entry, prefix) })
}

// expireKeys advances miniredis's clock until ctx ends. It expires keys only when told that time has passed.
func expireKeys(ctx context.Context, redis *miniredis.Miniredis) {
	const step = 100 * time.Millisecond
	tick := time.Tick(step)
	for ctx.Err() == nil {
		redis.FastForward(step)
		<-tick
	}
}
