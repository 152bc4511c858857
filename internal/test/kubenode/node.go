//go:build linux

package kubenode

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"embed"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// PauseImage is the image that holds each pod's namespaces. Load it before the first pod.
const PauseImage = "localhost/pause:test"

// ErrRefused means that this machine does not let a node run. The error that wraps it says why.
var ErrRefused = errors.New("this machine refuses to run a Kubernetes node")

// The test binary acts as one of the node's processes when it is started under one of these names.
const (
	supervisorName = "kubenode-supervisor"
	initName       = "kubenode-init"
)

// exitRefused is the exit code by which those processes report ErrRefused.
const exitRefused = 3

// These files are in the node's folder.
const (
	pidFile   = "init.pid"
	readyFile = "ready"
	// While restartFile exists, init takes the end of the API server as a request to start it again.
	restartFile = "restart"
)

const apiServerName = "kube-apiserver"

//go:embed config
var config embed.FS

// Main must be called first in TestMain. In a process of the node it does that process's work, and never returns.
func Main() {
	var err error
	switch os.Args[0] {
	case supervisorName:
		err = supervise(os.Args[1])
	case initName:
		err = runInit(os.Args[1])
	default:
		return
	}
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, strings.TrimPrefix(err.Error(), ErrRefused.Error()+": "))
	if errors.Is(err, ErrRefused) {
		os.Exit(exitRefused)
	}
	os.Exit(1)
}

// refused marks err, which may be nil, as the machine's refusal.
func refused(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrRefused, err)
}

// A Node is a running cluster.
type Node struct {
	dir     string
	initPID string

	// Closing stop makes the supervisor end the node. The kernel closes it if the test dies.
	stop io.Closer
	// exited is closed when the supervisor has ended. exitErr is valid from then on.
	exited  chan struct{}
	exitErr error
}

// Start starts a node, and returns once it can take pods.
func Start() (*Node, error) {
	if os.Geteuid() != 0 {
		return nil, refused(errors.New("it needs root"))
	}
	dir, err := os.MkdirTemp("", "kubenode")
	if err != nil {
		return nil, err
	}
	n := &Node{dir: dir, exited: make(chan struct{})}
	err = writeConfig(dir)
	if err == nil {
		err = n.startSupervisor()
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	err = n.awaitReady()
	if err != nil {
		return nil, err
	}
	return n, nil
}

// writeConfig fills dir with the files of the folder "config", and with new credentials.
func writeConfig(dir string) error {
	files, err := fs.Sub(config, "config")
	if err != nil {
		return err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	der, err := x509.MarshalECPrivateKey(key)
	if err != nil {
		return err
	}
	token := rand.Text()
	return errors.Join(
		os.CopyFS(dir, files),
		os.Chmod(filepath.Join(dir, "kubeconfig.yaml"), 0o600),
		os.WriteFile(filepath.Join(dir, "token"), []byte(token), 0o600),
		os.WriteFile(filepath.Join(dir, "users.csv"), []byte(token+",admin,admin,system:masters\n"), 0o600),
		os.WriteFile(filepath.Join(dir, "service-accounts.key"), pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}), 0o600),
	)
}

// selfAs returns a command that runs this binary under another name.
func selfAs(name, dir string) *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: []string{name, dir}}
}

func (n *Node) startSupervisor() error {
	var complaints strings.Builder
	cmd := selfAs(supervisorName, n.dir)
	cmd.Stderr = &complaints
	// In a session of its own it outlives a Ctrl-C, and can clean up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	n.stop = stdin
	err = cmd.Start()
	if err != nil {
		return err
	}
	go func() {
		defer close(n.exited)
		err := cmd.Wait()
		reason := strings.TrimSpace(complaints.String())
		if cmd.ProcessState.ExitCode() == exitRefused {
			n.exitErr = refused(errors.New(reason))
		} else if err != nil {
			n.exitErr = fmt.Errorf("the node failed (%w): %s", err, reason)
		}
	}()
	return nil
}

// awaitReady needs no time limit, because init gives up by itself.
func (n *Node) awaitReady() error {
	for {
		select {
		case <-n.exited:
			return errors.Join(errors.New("no cluster was started"), n.exitErr)
		case <-time.After(100 * time.Millisecond):
		}
		_, err := os.Stat(filepath.Join(n.dir, readyFile))
		if err != nil {
			continue
		}
		pid, err := os.ReadFile(filepath.Join(n.dir, pidFile))
		if err != nil {
			return errors.Join(err, n.Stop())
		}
		n.initPID = string(pid)
		return nil
	}
}

// Kubeconfig returns the path of the administrator's kubeconfig, which works only under InNetwork.
func (n *Node) Kubeconfig() string { return filepath.Join(n.dir, "kubeconfig.yaml") }

// InNetwork returns the words to put before a command, so that it runs in the node's network.
func (n *Node) InNetwork() []string { return []string{"nsenter", "--target", n.initPID, "--net"} }

// LoadCommand returns a shell command that gives the node the image archive that is named after it.
func (n *Node) LoadCommand() string {
	return "nsenter --target " + n.initPID + " --net --mount --pid ctr --namespace k8s.io images import - <"
}

// RestartAPIServer kills the API server, and init starts another. It returns before that one is ready.
func (n *Node) RestartAPIServer() error {
	pid, err := os.ReadFile(filepath.Join(n.dir, apiServerName+".pid"))
	if err != nil {
		return err
	}
	err = os.WriteFile(filepath.Join(n.dir, restartFile), nil, 0o600)
	if err != nil {
		return err
	}
	// The id is that of the node's own PID namespace.
	out, err := exec.Command("nsenter", "--target", n.initPID, "--pid", "sh", "-c", `kill -KILL "$0"`, string(pid)).CombinedOutput()
	if err != nil {
		return fmt.Errorf("killing the API server: %w: %s", err, out)
	}
	return nil
}

// Stop ends the node and removes all that it has made. It also reports a failure of the node since Start.
func (n *Node) Stop() error {
	// This fails only if the supervisor has ended already.
	_ = n.stop.Close()
	<-n.exited
	return n.exitErr
}
