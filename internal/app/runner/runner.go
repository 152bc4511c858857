// Package runner runs a program beside a private proxy, for "harvest-proxy run".
//
// The proxy listens on a free loopback port for as long as the program runs. The program's environment leads it
// there in two ways: HARVEST_BASE_URL, and HTTPS_PROXY with a CA that is made for this one run. The proxy's own
// settings and secrets are kept from the program. Signals are forwarded to it, and its exit code is returned.
package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/traffic/tunnel"
)

const (
	exitFailed = 1
	// These are the codes that shells give to a program that could not be started.
	exitNotRunnable = 126
	exitNotFound    = 127
)

// A Program is what to run.
type Program struct {
	// Args starts with the program's name.
	Args []string
	// Environ is the environment that the proxy itself was given. The program's is derived from it.
	Environ []string
	Stdin   io.Reader
	Stdout  io.Writer
	Stderr  io.Writer
}

// ProxyEnviron returns environ with the settings of the program's private proxy added.
// user is the user of requests that name none. If it is empty, PROXY_DEFAULT_USER stands.
func (p Program) ProxyEnviron(environ []string, user string) []string {
	given := env.ToMap(environ)
	programName := strings.TrimSuffix(filepath.Base(p.Args[0]), ".exe")
	return slices.Concat(environ, []string{
		"PROXY_LISTEN=127.0.0.1:0",
		"PROXY_DRAIN_DELAY=0s",
		"PROXY_DEFAULT_USER=" + cmp.Or(user, given["PROXY_DEFAULT_USER"]),
		"PROXY_CALLER=" + cmp.Or(given["PROXY_CALLER"], naming.CallerFrom(programName)),
		// The log is quiet by default, because it shares standard error with the program.
		"LOG_LEVEL=" + cmp.Or(given["LOG_LEVEL"], "warn"),
	})
}

// Run runs the program to its end, waits until a's refreshes are saved, and closes a.
// It returns the program's exit code. If there is an error, the code is never 0.
func (p Program) Run(a *app.App) (code int, err error) {
	hideFromChildren()

	// From here to the end, no signal that can be caught stops the proxy.
	// A signal that is ignored, as under nohup, is not caught, so that the program ignores it too.
	signals := make(chan os.Signal, 16)
	caught := slices.DeleteFunc(slices.Clone(forwardedSignals), signal.Ignored)
	signal.Notify(signals, caught...)
	code, err = p.runBesideProxy(a, signals)
	signal.Stop(signals)

	if err != nil {
		return cmp.Or(code, exitFailed), err
	}
	// The interrupt would end the process before its caller could flush the log.
	reraiseInterrupt(code, a.FlushLog)
	return code, nil
}

// runBesideProxy starts the private proxy, runs the program, and then shuts the proxy down.
func (p Program) runBesideProxy(a *app.App, signals <-chan os.Signal) (code int, err error) {
	ca, err := tunnel.NewAuthority()
	if err != nil {
		return exitFailed, err
	}
	bundleDir, err := os.MkdirTemp("", "harvest-proxy-")
	if err != nil {
		return exitFailed, fmt.Errorf("the CA's certificate needs a temporary folder, which TMPDIR names: %w", err)
	}
	defer func() { _ = os.RemoveAll(bundleDir) }()

	server, err := a.ListenPrivately(ca)
	if err != nil {
		return exitFailed, err
	}
	ctx, stopProxy := context.WithCancel(context.Background())
	a.ShutdownBeginsAfter(ctx)
	proxyStopped := make(chan error, 1)
	go func() { proxyStopped <- server.Serve(ctx) }()

	vars := childVariables(p.Environ, a.Settings, "http://"+server.ProxyAddr().String())
	if tunnel.PublicRoots(vars["SSL_CERT_FILE"]) == nil {
		a.Log.Warn("this system has no file of public CAs, so the program may trust only the proxy's; " +
			"name such a file in SSL_CERT_FILE")
	}
	err = trustCA(vars, ca, bundleDir)
	if err == nil {
		code, err = p.startAndWait(a, toEnviron(vars), signals)
	}

	stopProxy()
	proxyErr := <-proxyStopped
	return code, errors.Join(err, proxyErr)
}

// startAndWait starts the program, forwards signals to it until it ends, and returns its exit code.
func (p Program) startAndWait(a *app.App, environ []string, signals <-chan os.Signal) (code int, err error) {
	name := p.Args[0]
	cmd := exec.Command(name, p.Args[1:]...)
	cmd.Env = environ
	cmd.Stdin = p.Stdin
	cmd.Stdout = p.Stdout
	cmd.Stderr = p.Stderr
	err = cmd.Start()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return exitNotFound, fmt.Errorf("there is no program %s", name)
	case errors.Is(err, fs.ErrNotExist):
		return exitNotFound, fmt.Errorf("%s, or the interpreter in its first line, does not exist", name)
	case err != nil:
		return exitNotRunnable, err
	}

	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			if sig == syscall.SIGTERM {
				// A kill may follow before the program has ended. Other signals need not mean that it is to end.
				a.StopRefreshingInTime()
			}
			forwardSignal(sig, cmd.Process)
		case err := <-ended:
			// Wait also returns an error for an exit code other than 0, which is no failure of the runner's.
			if cmd.ProcessState == nil {
				return exitFailed, err
			}
			return exitCode(cmd.ProcessState), nil
		}
	}
}
