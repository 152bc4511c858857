package deploycheck

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/diff"
)

// byName returns the objects by "Kind/name".
func (n namespace) byName() map[string]runtime.Object {
	objects := map[string]runtime.Object{}
	for _, object := range n {
		objects[fmt.Sprint(object.GetObjectKind().GroupVersionKind().Kind, "/", object.(meta.Object).GetName())] = object
	}
	return objects
}

// normalized removes the only differences that are meant: each tool's own bookkeeping, and the order of a proxy's variables.
func (n namespace) normalized() map[string]runtime.Object {
	for _, object := range n {
		object.(meta.Object).SetLabels(nil)
		object.(meta.Object).SetNamespace("")
		if deployment, ok := object.(*apps.Deployment); ok {
			delete(deployment.Spec.Template.Annotations, "harvest-proxy/settings")
		}
	}
	for _, pod := range n.pods() {
		if proxy := proxyIn(pod); proxy != nil {
			slices.SortFunc(proxy.Env, func(a, b core.EnvVar) int { return strings.Compare(a.Name, b.Name) })
		}
	}
	return n.byName()
}

func wantSame(t *testing.T, a, b namespace) {
	t.Helper()
	if len(a) == 0 || len(a) != len(b) {
		t.Errorf("there are %d objects on one side, and %d on the other", len(a), len(b))
	}
	others := b.normalized()
	for name, object := range a.normalized() {
		if !equality.Semantic.DeepEqual(object, others[name]) {
			t.Errorf("%s differs:\n%s", name, diff.Diff(object, others[name]))
		}
	}
}

// The rules are compared with deploy/prometheus/alerts.yaml by the end-to-end tests, in kustomize's copy.
func TestHelmAndKustomizeInstallTheSameObjects(t *testing.T) {
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		wantSame(t, k.install(t), helm.install(t))
	})
}

func TestHelmAndKustomizeAddTheSameSidecar(t *testing.T) {
	// This job calls Harvest from an init container, and has a base URL that another variable uses.
	placed := strings.NewReplacer("crowded", "placed", "{name: migrate}", "{name: harvest-proxy}, {name: migrate}",
		"{name: KEPT}", "{name: HARVEST_BASE_URL, value: any}, {name: ME, value: $(HARVEST_BASE_URL)/users/me}").Replace(crowdedJob)
	workloads := strings.Join([]string{exampleWorkloads(), crowdedJob, placed, similarNamesJob, everyKindOfWorkload()}, "---\n")
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		for _, httpsProxy := range []bool{false, true} {
			wantSame(t, k.addSidecar(t, workloads, httpsProxy), helm.addSidecar(t, workloads, httpsProxy))
		}
	})
}
