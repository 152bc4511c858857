//go:build linux

package kubenode

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Programs are those that a node needs on the PATH.
var Programs = []string{
	"etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kube-proxy", "kube-router", "coredns",
	"containerd", "containerd-shim-runc-v2", "ctr", "runc", "kubectl", "ip", "nft", "iptables", "ipset", "nsenter",
}

// The paths in these command lines are relative to the node's folder.
var (
	apiServer = apiServerName + " --etcd-servers http://127.0.0.1:2379 --cert-dir certificates --advertise-address " + nodeIP +
		" --service-cluster-ip-range " + serviceRange + " --kubelet-preferred-address-types InternalIP" +
		" --token-auth-file users.csv --authorization-mode RBAC --service-account-issuer https://kubernetes.default.svc" +
		" --service-account-key-file service-accounts.key --service-account-signing-key-file service-accounts.key" +
		" --feature-gates MutatingAdmissionPolicy=true --runtime-config admissionregistration.k8s.io/v1beta1=true"
	firstDaemons = []string{
		"containerd --config containerd.toml",
		"etcd --data-dir /var/lib/etcd",
		apiServer,
	}
	// These need the API server.
	laterDaemons = []string{
		"kube-controller-manager --kubeconfig kubeconfig.yaml --leader-elect=false --flex-volume-plugin-dir /var/lib/flex" +
			" --service-account-private-key-file service-accounts.key --root-ca-file certificates/apiserver.crt",
		"kube-scheduler --kubeconfig kubeconfig.yaml --leader-elect=false",
		"kubelet --kubeconfig kubeconfig.yaml --config kubelet.yaml --node-ip " + nodeIP,
		// The zeros keep it from changing kernel settings.
		"kube-proxy --kubeconfig kubeconfig.yaml --proxy-mode nftables --cluster-cidr " + podRange + " --oom-score-adj 0" +
			" --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0",
		"coredns -conf Corefile",
	}
	// This needs the node's object. It does nothing here but enforce network policies.
	policyDaemon = "kube-router --kubeconfig kubeconfig.yaml --hostname-override " + nodeName +
		" --service-cluster-ip-range " + serviceRange + " --run-firewall --run-router=false --run-service-proxy=false"
)

// volumes is how many persistent volumes the node has. Nothing makes more, or reuses one.
const volumes = 48

const volumeManifest = `---
apiVersion: v1
kind: PersistentVolume
metadata: {name: %s}
spec:
  capacity: {storage: 1Gi}
  accessModes: [ReadWriteOnce]
  local: {path: %s}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/os, operator: Exists}]
`

// runInit is PID 1 of the node. It returns only with an error.
func runInit(dir string) error {
	err := setUpNetwork()
	if err != nil {
		return refused(err)
	}
	err = setUpMounts(dir)
	if err != nil {
		return refused(err)
	}
	err = errors.Join(
		os.Chdir(nodeDir),
		os.Setenv("HOME", "/var/lib"),
		os.Setenv("TMPDIR", "/var/tmp"),
		os.Setenv("KUBECONFIG", filepath.Join(nodeDir, "kubeconfig.yaml")),
	)
	if err != nil {
		return err
	}
	running := daemons{}
	err = running.startKubernetes()
	if err != nil {
		return fmt.Errorf("%w\n%s", err, running.endsOfLogs())
	}
	return running.reap()
}

// daemons has the names of the programs that must keep running, by process id.
type daemons map[int]string

func (d daemons) startKubernetes() error {
	steps := []func() error{
		func() error { return d.start(firstDaemons...) },
		func() error { return retry("ctr version") },
		func() error { return retry("kubectl get --raw /readyz") },
		func() error { return d.start(laterDaemons...) },
		makeVolumes,
		func() error { return retry("kubectl wait --for condition=Ready node/" + nodeName) },
		func() error { return d.start(policyDaemon) },
		// The controllers make this, so they are at work.
		func() error { return retry("kubectl get serviceaccount default") },
		func() error { return os.WriteFile(readyFile, nil, 0o600) },
	}
	for _, step := range steps {
		err := step()
		if err != nil {
			return err
		}
	}
	return nil
}

func command(line string) *exec.Cmd {
	words := strings.Fields(line)
	return exec.Command(words[0], words[1:]...)
}

func (d daemons) start(commandLines ...string) error {
	for _, line := range commandLines {
		cmd := command(line)
		name := cmd.Args[0]
		log, err := os.Create(name + ".log")
		if err != nil {
			return err
		}
		cmd.Stdout = log
		cmd.Stderr = log
		err = errors.Join(cmd.Start(), log.Close())
		if err != nil {
			return err
		}
		d[cmd.Process.Pid] = name
		err = os.WriteFile(name+".pid", []byte(strconv.Itoa(cmd.Process.Pid)), 0o600)
		if err != nil {
			return err
		}
	}
	return nil
}

// retry runs a command until it succeeds.
func retry(commandLine string) error {
	deadline := time.Now().Add(3 * time.Minute)
	for {
		out, err := command(commandLine).CombinedOutput()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s: %w: %s", commandLine, err, out)
		}
		time.Sleep(250 * time.Millisecond)
	}
}

func makeVolumes() error {
	var manifests strings.Builder
	for i := range volumes {
		name := fmt.Sprint("volume-", i)
		path := filepath.Join("/var/lib", name)
		err := os.Mkdir(path, 0o755)
		if err != nil {
			return err
		}
		fmt.Fprintf(&manifests, volumeManifest, name, path)
	}
	err := os.WriteFile("volumes.yaml", []byte(manifests.String()), 0o600)
	if err != nil {
		return err
	}
	return retry("kubectl apply --server-side --filename volumes.yaml")
}

// reap collects the processes that end, as PID 1 must. It returns when a daemon is among them, unless that is the
// API server and a test has asked for its restart.
func (d daemons) reap() error {
	for {
		pid, err := unix.Wait4(-1, nil, 0, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return err
		}
		name, isDaemon := d[pid]
		if !isDaemon {
			continue
		}
		_, err = os.Stat(restartFile)
		if name != apiServerName || err != nil {
			return fmt.Errorf("%s has ended\n%s", name, endOfLog(name))
		}
		delete(d, pid)
		err = errors.Join(os.Remove(restartFile), d.start(apiServer))
		if err != nil {
			return err
		}
	}
}

func (d daemons) endsOfLogs() string {
	var ends []string
	for _, name := range d {
		ends = append(ends, endOfLog(name))
	}
	return strings.Join(ends, "\n")
}

func endOfLog(name string) string {
	text, err := os.ReadFile(name + ".log")
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("The log of %s ends:\n%s", name, text[max(0, len(text)-2000):])
}
