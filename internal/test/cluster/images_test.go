//go:build linux

package cluster

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"harvest-proxy/internal/test/images"
	"harvest-proxy/internal/test/kubenode"
	"harvest-proxy/internal/test/testrig"
)

// proxyRepository is the name that the chart and the manifests have for the proxy's image.
const proxyRepository = "registry.example/harvest-proxy"

// lastRelease is the commit that the upgrade starts from, and the tag of its image.
var lastRelease = testrig.Releases[len(testrig.Releases)-1]

// standIns take the place of the images that the manifests and the manual name, since no registry is used.
// They differ only in their entry points and users.
var standIns = []struct{ name, entrypoint, user string }{
	{name: kubenode.PauseImage, entrypoint: `["sleep", "inf"]`, user: "65535"},
	{name: "docker.io/library/redis:7.2", entrypoint: `["redis-server"]`, user: "0"},
	{name: "docker.io/curlimages/curl:8.11.1", entrypoint: `["curl"]`, user: "100"},
	{name: applicationImage, entrypoint: `["testapp", "call"]`, user: "65532"},
}

// applicationImage is that of the example Deployment. It runs "testapp call", and has a shell and curl.
const applicationImage = "registry.example/timesheets:1.0.0"

// loadImages builds every image that the tests use, and gives each to a shell command.
// They trust only the fake Harvest's CA, so no token can reach the real one.
func loadImages(t testing.TB, loadCommand string) {
	store := images.NewStore(t)
	load := func(image, name string) {
		testrig.Output(t, exec.Command("sh", "-c", loadCommand+` "$0"`, store.Archive(image, name)))
	}
	caFile, certFile, keyFile := testrig.Certificates(t, "harvest")

	container := newToolsContainer(t, store)
	for source, target := range map[string]string{caFile: images.CARoots, certFile: "/tls/cert.pem", keyFile: "/tls/key.pem"} {
		store.Buildah("copy", "--chmod=644", container, source, target)
	}
	for _, image := range standIns {
		store.Buildah("config", "--env=PATH=/bin", "--entrypoint="+image.entrypoint, "--user="+image.user, container)
		store.Buildah("commit", "--timestamp=0", container, image.name)
		load(image.name, image.name)
	}

	for version, checkout := range map[string]string{"1.0.0": root, lastRelease: testrig.Checkout(t, lastRelease)} {
		name := proxyRepository + ":" + version
		store.BuildProxy(images.Build{Checkout: checkout, Name: name, Arch: runtime.GOARCH, Version: version, CAFile: caFile})
		load(name, name)
	}
	// This is the name that the quickstart gives it.
	load(proxyRepository+":1.0.0", "docker.io/library/harvest-proxy:1.0.0")
}

// newToolsContainer returns a container with testapp, and this machine's BusyBox, curl, pkill and Redis.
func newToolsContainer(t testing.TB, store images.Store) string {
	testapp := filepath.Join(t.TempDir(), "testapp")
	build := exec.Command("go", "build", "-trimpath", "-ldflags=-s -w", "-o", testapp, "./testapp")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	testrig.Output(t, build)

	container := store.Buildah("from", "scratch")
	store.Install(container, testapp, "busybox", "curl", "pkill", "redis-server", "redis-cli")
	bin := filepath.Join(store.Buildah("mount", container), "bin")
	for _, applet := range strings.Fields(testrig.Output(t, exec.Command("busybox", "--list"))) {
		err := os.Symlink("busybox", filepath.Join(bin, applet))
		if err != nil && !os.IsExist(err) {
			t.Fatal(err)
		}
	}
	return container
}
