//go:build linux

package cluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// patience bounds each wait. It is far beyond any that is expected.
const patience = 4 * time.Minute

var timeoutFlag = "--timeout=" + patience.String()

// A namespace runs commands against one Kubernetes namespace, which is under the restricted pod security profile.
type namespace struct {
	t       testing.TB
	name    string
	cluster *testCluster
	// dir is where commands run. It has a copy of the folder "deploy", which a test may change.
	dir     string
	environ []string
}

const kubeconfigForNamespace = `
apiVersion: v1
kind: Config
current-context: %[1]s
contexts:
  - name: %[1]s
    context: {namespace: %[1]s, %[2]s}
`

func newNamespace(t testing.TB) *namespace {
	t.Helper()
	ns := &namespace{t: t, name: "test-" + strings.ToLower(rand.Text()[:8]), cluster: theCluster(t), dir: t.TempDir()}
	testrig.Need(t, "kubectl")
	testrig.Need(t, "helm")
	ns.copyIn(filepath.Join(root, "deploy"), "deploy")

	// Nothing of the caller's environment may choose another cluster, and no cache is left in the caller's home.
	ns.environ = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + ns.dir, "KUBECONFIG=" + ns.cluster.kubeconfig}
	clusterAndUser := ns.kubectl("config", "view", "--minify",
		`--output=jsonpath=cluster: "{.contexts[0].context.cluster}", user: "{.contexts[0].context.user}"`)
	own := ns.writeFile("kubeconfig", fmt.Sprintf(kubeconfigForNamespace, ns.name, clusterAndUser))
	ns.environ = append(ns.environ, "KUBECONFIG="+own+":"+ns.cluster.kubeconfig)

	ns.kubectl("create", "namespace", ns.name)
	t.Cleanup(ns.remove)
	ns.kubectl("label", "namespace", ns.name, "pod-security.kubernetes.io/enforce=restricted")
	ns.kubectl("wait", "--for=create", "serviceaccount/default", timeoutFlag)
	return ns
}

// remove deletes the namespace. After a failure it first logs what was in it.
func (ns *namespace) remove() {
	if ns.t.Failed() {
		out, _ := ns.try("sh", "-c", `kubectl get pods,events --output=wide
			for pod in $(kubectl get pods --output=name); do kubectl logs --all-containers --prefix --tail=25 "$pod"; done`)
		ns.t.Log(out)
	}
	ns.kubectl("delete", "namespace", ns.name, "--wait=false")
}

func (ns *namespace) path(name string) string { return filepath.Join(ns.dir, name) }

func (ns *namespace) copyIn(folder, name string) {
	ns.t.Helper()
	err := os.CopyFS(ns.path(name), os.DirFS(folder))
	if err != nil {
		ns.t.Fatal(err)
	}
}

// writeFile returns the path of the file.
func (ns *namespace) writeFile(name, content string) string {
	ns.t.Helper()
	path := ns.path(name)
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	if err == nil {
		err = os.WriteFile(path, []byte(content), 0o600)
	}
	if err != nil {
		ns.t.Fatal(err)
	}
	return path
}

func (ns *namespace) appendToFile(name, content string) {
	ns.t.Helper()
	ns.writeFile(name, string(testrig.Must(os.ReadFile(ns.path(name))))+content)
}

// command returns a command that is killed if it takes too long.
func (ns *namespace) command(words ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	ns.t.Cleanup(cancel)
	words = slices.Concat(ns.cluster.prefix, words)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Dir = ns.dir
	cmd.Env = ns.environ
	cmd.WaitDelay = time.Second
	return cmd
}

// run returns the standard output of a command that must succeed.
func (ns *namespace) run(words ...string) string {
	ns.t.Helper()
	return testrig.Output(ns.t, ns.command(words...))
}

// try returns all the output of a command, and whether it has succeeded.
func (ns *namespace) try(words ...string) (output string, ok bool) {
	out, err := ns.command(words...).CombinedOutput()
	return strings.TrimSpace(string(out)), err == nil
}

// shell runs a script, every command of which must succeed.
func (ns *namespace) shell(script string) string {
	ns.t.Helper()
	return ns.run("bash", "-e", "-o", "pipefail", "-c", script)
}

func (ns *namespace) kubectl(args ...string) string {
	ns.t.Helper()
	return ns.run(append([]string{"kubectl"}, args...)...)
}

// pipe is run with text on the command's standard input.
func (ns *namespace) pipe(input string, words ...string) string {
	ns.t.Helper()
	cmd := ns.command(words...)
	cmd.Stdin = strings.NewReader(input)
	return testrig.Output(ns.t, cmd)
}

func (ns *namespace) apply(manifests string) {
	ns.t.Helper()
	ns.pipe(manifests, "kubectl", "apply", "--filename=-")
}

func (ns *namespace) awaitRollout(workload string) {
	ns.t.Helper()
	ns.kubectl("rollout", "status", workload, timeoutFlag)
}

// field returns part of an object, such as "{.status.podIP}".
func (ns *namespace) field(object, jsonPath string) string {
	ns.t.Helper()
	return ns.kubectl("get", object, "--output=jsonpath="+jsonPath)
}

// pods returns the names of the pods that match a label selector, those that are terminating included.
func (ns *namespace) pods(selector string) []string {
	ns.t.Helper()
	return strings.Fields(ns.kubectl("get", "pods", "--selector="+selector, "--output=jsonpath={.items[*].metadata.name}"))
}

// eventually is testrig.Eventually for a condition that takes a command to check.
func (ns *namespace) eventually(what string, holds func() bool) {
	ns.t.Helper()
	deadline := time.Now().Add(patience)
	for !holds() {
		if time.Now().After(deadline) {
			ns.t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(time.Second)
	}
}

// awaitLog waits until a pod's proxy has logged text.
func (ns *namespace) awaitLog(pod, text string) {
	ns.t.Helper()
	ns.eventually(pod+" logs "+text, func() bool {
		log, _ := ns.try("kubectl", "logs", pod, "--container=harvest-proxy")
		return strings.Contains(log, text)
	})
}

func wantText(t testing.TB, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Fatalf("want %q in:\n%s", want, got)
	}
}
