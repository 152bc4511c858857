package deploycheck

import (
	"path/filepath"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

const manifests = root + "/deploy/kubernetes"

var kustomize = tool{
	name: "kustomize",
	install: func(t *testing.T) (all namespace) {
		for _, dir := range append(testrig.Must(filepath.Glob(manifests+"/examples/*")), manifests+"/shared", manifests+"/monitoring") {
			all = append(all, decode(t, run(t, dir, nil, "kustomize", "build"))...)
		}
		return all
	},
	addSidecar: func(t *testing.T, workloads string, httpsProxy bool) namespace {
		dir := t.TempDir()
		from := testrig.Must(filepath.Rel(dir, testrig.Must(filepath.Abs(manifests))))
		components := from + "/sidecar"
		if httpsProxy {
			components += ", " + from + "/https-proxy"
		}
		writeFile(dir, "workloads.yaml", workloads)
		writeFile(dir, "kustomization.yaml", "resources: [workloads.yaml]\ncomponents: ["+components+"]\nimages: [{name: harvest-proxy, newTag: 1.0.0}]\n")
		return decode(t, run(t, dir, nil, "kustomize", "build"))
	},
}
