package app

// This file has the changes that the programs make to their own process: the global loggers, the environment and
// signal handling. Package runner makes two more, for the sake of its child.

import (
	"context"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/redis/go-redis/v9/logging"

	"harvest-proxy/internal/settings"
)

// A Process is what a program gets from the operating system.
// One that does not come from Main, such as a test's, leaves the real environment alone.
type Process struct {
	// Args does not include the program's own name.
	Args []string
	// Environ is the environment as it was at the start, in the form of os.Environ.
	Environ []string
	Stdin   io.Reader
	Stdout  io.Writer
	Stderr  io.Writer
	// Log is Stderr behind a buffer. A program sets it first, and flushes it last. If it is nil, each App has its own.
	Log *LogOutput

	// onStart, if set, is called once the settings are read and the log is open.
	onStart func(*core)
}

// Main is the entry of both programs. It prepares the process, calls run, and exits with the code that run returns.
// SIGTERM or an interrupt ends run's context. A second signal ends the process at once.
func Main(run func(context.Context, Process) int) {
	// go-redis and net/http's client write to global loggers, and quote what a peer has sent, which may echo a secret.
	// Nothing is lost, since their failures also come back as errors, and are logged then.
	logging.Disable()
	log.SetOutput(io.Discard)

	ctx, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, restoreSignals)

	code := run(ctx, Process{
		Args:    os.Args[1:],
		Environ: os.Environ(),
		Stdin:   os.Stdin,
		Stdout:  os.Stdout,
		Stderr:  os.Stderr,
		onStart: unsetLoopingProxyVariables,
	})
	os.Exit(code)
}

// NewApp reads the settings from environ, and returns an App that logs to the process's standard error.
// environ is p.Environ, with any changes that the command needs.
func (p Process) NewApp(environ []string) (*App, error) {
	s, err := settings.Load(environ)
	if err != nil {
		return nil, err
	}
	return p.NewAppWith(s)
}

// NewAppWith is NewApp for settings that have been read. It refuses those of a forwarding sidecar.
func (p Process) NewAppWith(s *settings.Settings) (*App, error) {
	if s.Forwards() {
		return nil, settings.InvalidError{"PROXY_GATEWAY_URL": "makes this a forwarding sidecar, which has no Redis, " +
			"so this command does not work here; run it in the gateway's pod, or with the gateway's settings"}
	}
	a, err := New(s, p.logs())
	if err != nil {
		return nil, err
	}
	p.started(a.core)
	return a, nil
}

func (p Process) logs() io.Writer {
	if p.Log != nil {
		return p.Log
	}
	return p.Stderr
}

func (p Process) started(c *core) {
	if p.onStart != nil {
		p.onStart(c)
	}
}

// unsetLoopingProxyVariables unsets each proxy variable that names c's own proxy port, as one does that is set for a
// whole pod. Otherwise the proxy would send its calls to Harvest to itself.
//
// It changes the environment because package proxy makes its own transports, which use http.ProxyFromEnvironment.
// That reads the variables only once, so this must run before the process's first HTTP call.
func unsetLoopingProxyVariables(c *core) {
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"} {
		if !isOwnProxyURL(os.Getenv(name), c.Settings) {
			continue
		}
		err := os.Unsetenv(name)
		if err == nil {
			c.Log.Warn(name + " names this proxy itself, so its own calls ignore that variable")
		}
	}
}

// SurviveBrokenPipes keeps the process alive once the reader of its output has gone. Go would otherwise end it at its
// next log line, perhaps before a refreshed grant is saved. Commands that do not refresh keep Go's default.
func SurviveBrokenPipes() {
	// The signal is caught rather than ignored, because a child process would inherit an ignored signal.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
}
