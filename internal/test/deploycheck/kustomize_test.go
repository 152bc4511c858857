package deploycheck

import (
	"path/filepath"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

const manifests = root + "/deploy/kubernetes"

// The kustomize inside kubectl is older than the standalone one, and reads some files differently.
var (
	kustomize = kustomizer{"kustomize", "build"}
	kubectl   = kustomizer{"kubectl", "kustomize"}
)

// A kustomizer is a command that prints the objects of the kustomization in its working folder.
type kustomizer []string

func withEachKustomizer(t *testing.T, check func(*testing.T, kustomizer)) {
	for _, k := range []kustomizer{kustomize, kubectl} {
		t.Run(k[0], func(t *testing.T) { check(t, k) })
	}
}

func (k kustomizer) tool() tool {
	return tool{name: k[0], install: k.install, addSidecar: k.addSidecar}
}

func (k kustomizer) build(t *testing.T, dir string) namespace {
	t.Helper()
	return decode(t, run(t, dir, nil, k...))
}

func (k kustomizer) install(t *testing.T) (all namespace) {
	examples := testrig.Must(filepath.Glob(manifests + "/examples/*"))
	for _, dir := range append(examples, manifests+"/shared", manifests+"/monitoring") {
		all = append(all, k.build(t, dir)...)
	}
	return all
}

func (k kustomizer) addSidecar(t *testing.T, workloads string, httpsProxy bool) namespace {
	return k.build(t, workloadsKustomization(t, workloads, httpsProxy, ""))
}

// workloadsKustomization returns the folder of a kustomization that adds the sidecar to workloads, and ends with more.
func workloadsKustomization(t *testing.T, workloads string, httpsProxy bool, more string) string {
	return kustomizationWith(t, "sidecar", workloads, httpsProxy, more)
}

// kustomizationWith is workloadsKustomization for either of the components that add a sidecar.
func kustomizationWith(t *testing.T, component, workloads string, httpsProxy bool, more string) string {
	dir := t.TempDir()
	from := testrig.Must(filepath.Rel(dir, testrig.Must(filepath.Abs(manifests))))
	components := from + "/" + component
	if httpsProxy {
		components += ", " + from + "/https-proxy"
	}
	writeFile(dir, "workloads.yaml", workloads)
	writeFile(dir, "kustomization.yaml",
		"resources: [workloads.yaml]\ncomponents: ["+components+"]\nimages: [{name: harvest-proxy, newTag: 1.0.0}]\n"+more)
	return dir
}
