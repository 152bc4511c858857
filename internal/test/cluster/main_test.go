//go:build linux

package cluster

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"harvest-proxy/internal/test/kubenode"
	"harvest-proxy/internal/test/testrig"
)

const root = "../../.."

var (
	startNode  = flag.Bool("node", false, "start a cluster of one node on this machine, which needs root")
	kubeconfig = flag.String("kubeconfig", "", "use the throw-away cluster of this file's current context instead")
	load       = flag.String("load", "", "with -kubeconfig, a shell command that loads the image archive named after it;"+
		" without it, the cluster must have the images of an earlier run")
)

// A testCluster is the cluster that all the tests share.
type testCluster struct {
	kubeconfig string
	// prefix goes before each command that must reach the cluster.
	prefix []string
}

var (
	setUpOnce sync.Once
	// shared stays nil if setting it up has failed or was skipped.
	shared *testCluster
	// skipReason is set if it was skipped.
	skipReason string
	node       *kubenode.Node
)

func TestMain(m *testing.M) {
	kubenode.Main()
	code := m.Run()
	if skipReason != "" && *startNode {
		fmt.Println("The cluster tests were skipped:", skipReason)
	}
	if node != nil {
		err := node.Stop()
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

// theCluster returns the cluster, which the first test to ask sets up.
func theCluster(t testing.TB) *testCluster {
	t.Helper()
	setUpOnce.Do(func() { shared = setUp(t) })
	if skipReason != "" {
		t.Skip(skipReason)
	}
	if shared == nil {
		t.Fatal("an earlier test has failed to set up the cluster")
	}
	return shared
}

func setUp(t testing.TB) *testCluster {
	defer func() {
		if t.Skipped() {
			skipReason = "a program that they need is missing, so run .ci/install"
		}
	}()
	switch {
	case *startNode && *kubeconfig != "":
		t.Fatal("give -node or -kubeconfig, but not both")
	case *startNode:
		return setUpNode(t)
	case *kubeconfig != "":
		if *load != "" {
			loadImages(t, *load)
		}
		return &testCluster{kubeconfig: testrig.Must(filepath.Abs(*kubeconfig))}
	}
	skipReason = `this test needs a cluster: run "make test-cluster"`
	return nil
}

func setUpNode(t testing.TB) *testCluster {
	for _, program := range kubenode.Programs {
		testrig.Need(t, program)
	}
	var err error
	node, err = kubenode.Start()
	if errors.Is(err, kubenode.ErrRefused) {
		skipReason = err.Error()
		return nil
	}
	if err != nil {
		t.Fatal(err)
	}
	loadImages(t, node.LoadCommand())
	return &testCluster{kubeconfig: node.Kubeconfig(), prefix: node.InNetwork()}
}
