package deploycheck

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	batch "k8s.io/api/batch/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"

	"harvest-proxy/internal/test/testrig"
)

const manifests = root + "/deploy/kubernetes"

// decode refuses unknown kinds, and unknown, repeated or mistyped fields.
func decode(t *testing.T, documents string) (objects []runtime.Object) {
	t.Helper()
	scheme := runtime.NewScheme()
	kinds := runtime.NewSchemeBuilder(core.AddToScheme, apps.AddToScheme, batch.AddToScheme, networking.AddToScheme, monitoring.AddToScheme)
	if err := kinds.AddToScheme(scheme); err != nil {
		t.Fatal(err)
	}
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	for document := range strings.SplitSeq(documents, "\n---\n") {
		object, _, err := decoder.Decode([]byte(document), nil, nil)
		if err != nil {
			t.Fatalf("%v in:\n%s", err, document)
		}
		objects = append(objects, object)
	}
	return objects
}

// A namespace is every kustomization, rendered and applied, with the example Secret.
type namespace []runtime.Object

func render(t *testing.T) namespace {
	all := decode(t, string(testrig.Must(os.ReadFile(manifests+"/shared/secret.example.yaml"))))
	for _, dir := range append(testrig.Must(filepath.Glob(manifests+"/examples/*")), manifests+"/shared", manifests+"/monitoring") {
		all = append(all, decode(t, run(t, dir, nil, "kustomize", "build"))...)
	}
	return all
}

func every[T runtime.Object](n namespace) (objects []T) {
	for _, object := range n {
		if typed, ok := object.(T); ok {
			objects = append(objects, typed)
		}
	}
	return objects
}

// pods returns each workload's pod, by the workload's name.
func (n namespace) pods() map[string]core.PodTemplateSpec {
	pods := map[string]core.PodTemplateSpec{}
	for _, object := range n {
		switch w := object.(type) {
		case *apps.Deployment:
			pods[w.Name] = w.Spec.Template
		case *apps.StatefulSet:
			pods[w.Name] = w.Spec.Template
		case *batch.Job:
			pods[w.Name] = w.Spec.Template
		case *batch.CronJob:
			pods[w.Name] = w.Spec.JobTemplate.Spec.Template
		}
	}
	return pods
}

// proxyIn returns nil for a pod that has no proxy.
func proxyIn(pod core.PodTemplateSpec) *core.Container {
	for _, c := range append(pod.Spec.InitContainers, pod.Spec.Containers...) {
		if c.Name == "harvest-proxy" {
			return &c
		}
	}
	return nil
}
