// Package runner runs a program beside a private proxy, which it reaches by base URL or as its HTTPS_PROXY.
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

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/tunnel"
)

// The exit codes of a program that could not be started, as shells have them.
const (
	exitNotRunnable = 126
	exitNotFound    = 127
)

// A Program is what to run.
type Program struct {
	// Args starts with its name.
	Args []string
	// Environ is the environment that the proxy itself was given.
	Environ        []string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// Settings returns environ with what suits a private proxy. user may be empty, for PROXY_DEFAULT_USER.
func (p Program) Settings(environ []string, user string) []string {
	given := env.ToMap(environ)
	name := strings.TrimSuffix(filepath.Base(p.Args[0]), ".exe")
	return slices.Concat(environ, []string{
		"PROXY_LISTEN=127.0.0.1:0", "PROXY_DRAIN_DELAY=0s", "PROXY_DEFAULT_USER=" + cmp.Or(user, given["PROXY_DEFAULT_USER"]),
		"PROXY_CALLER=" + cmp.Or(given["PROXY_CALLER"], caller.From(name)),
		// The program shares standard error with the log.
		"LOG_LEVEL=" + cmp.Or(given["LOG_LEVEL"], "warn"),
	})
}

// Run runs the program to its end, waits until a's refreshes are saved, and closes a.
// It returns the program's exit code, which an error turns from 0 to 1.
func (p Program) Run(a *app.App) (code int, err error) {
	hideFromChildren()
	// From here to the end, no signal that can be caught stops the proxy.
	signals := make(chan os.Signal, 16)
	// One that is ignored, as under nohup, stays so for the program too.
	signal.Notify(signals, slices.DeleteFunc(slices.Clone(passedOn), signal.Ignored)...)
	defer func() {
		signal.Stop(signals)
		if err == nil {
			echoInterrupt(code)
		}
	}()

	ca, err := tunnel.NewAuthority()
	if err != nil {
		return 1, err
	}
	dir, err := os.MkdirTemp("", "harvest-proxy-")
	if err != nil {
		return 1, fmt.Errorf("the CA's certificate needs a temporary folder, which TMPDIR names: %w", err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	server, err := a.ListenPrivately(ca)
	if err != nil {
		return 1, err
	}
	serving, stop := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- server.Serve(serving) }()

	if tunnel.PublicRoots(env.ToMap(p.Environ)["SSL_CERT_FILE"]) == nil {
		a.Log.Warn("this system has no file of public CAs, so the program may trust only the proxy's; name such a file in SSL_CERT_FILE")
	}
	environ, err := childEnviron(p.Environ, a.Settings, "http://"+server.ProxyAddr().String(), trust{ca, dir})
	if err == nil {
		code, err = p.await(environ, signals)
	}
	stop()
	if err = errors.Join(err, <-served); err != nil {
		code = cmp.Or(code, 1)
	}
	return code, err
}

func (p Program) await(environ []string, signals <-chan os.Signal) (code int, _ error) {
	cmd := exec.Command(p.Args[0], p.Args[1:]...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = environ, p.Stdin, p.Stdout, p.Stderr
	if err := cmd.Start(); errors.Is(err, exec.ErrNotFound) {
		return exitNotFound, fmt.Errorf("there is no program %s", p.Args[0])
	} else if errors.Is(err, fs.ErrNotExist) {
		return exitNotFound, fmt.Errorf("%s, or the interpreter in its first line, does not exist", p.Args[0])
	} else if err != nil {
		return exitNotRunnable, err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			passOn(sig, cmd.Process)
		case err := <-ended:
			if cmd.ProcessState == nil {
				return 1, err
			}
			return exitCode(cmd.ProcessState), nil
		}
	}
}
