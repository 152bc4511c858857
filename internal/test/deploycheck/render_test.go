package deploycheck

import (
	"slices"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	admission "k8s.io/api/admissionregistration/v1beta1"
	apps "k8s.io/api/apps/v1"
	batch "k8s.io/api/batch/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	disruption "k8s.io/api/policy/v1"
	rbac "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"

	"harvest-proxy/internal/settings"
)

// decode refuses unknown kinds, and unknown, repeated or mistyped fields.
func decode(t *testing.T, documents string) (objects namespace) {
	t.Helper()
	scheme := runtime.NewScheme()
	kinds := runtime.NewSchemeBuilder(core.AddToScheme, apps.AddToScheme, batch.AddToScheme, networking.AddToScheme,
		monitoring.AddToScheme, admission.AddToScheme, disruption.AddToScheme, rbac.AddToScheme)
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

// A namespace is the objects that have been applied to one.
type namespace []runtime.Object

// A tool is one of the ways to make the manifests. Each check holds for all of them.
type tool struct {
	name string
	// install renders what a namespace needs once, with its monitoring, and the example workloads.
	install func(t *testing.T) namespace
	// addSidecar gives the sidecar to workloads that have the label "harvest-proxy: sidecar".
	addSidecar func(t *testing.T, workloads string, httpsProxy bool) namespace
}

func withEachTool(t *testing.T, check func(*testing.T, tool)) {
	for _, tool := range []tool{kustomize.tool(), kubectl.tool(), helm} {
		t.Run(tool.name, func(t *testing.T) { check(t, tool) })
	}
}

// inEachRendering checks what each tool installs, together with the example Secret.
func inEachRendering(t *testing.T, check func(*testing.T, namespace)) {
	withEachTool(t, func(t *testing.T, tool tool) {
		check(t, tool.install(t).withExampleSecret(t))
	})
}

func (n namespace) withExampleSecret(t *testing.T) namespace {
	return slices.Concat(n, decode(t, readFile(manifests+"/shared/secret.example.yaml")))
}

// exampleWorkloads returns a Deployment and a CronJob that do not have the sidecar yet.
func exampleWorkloads() string {
	return readFile(manifests+"/examples/deployment/deployment.yaml") + "---\n" + readFile(manifests+"/examples/cronjob/cronjob.yaml")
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
		case *apps.DaemonSet:
			pods[w.Name] = w.Spec.Template
		case *apps.ReplicaSet:
			pods[w.Name] = w.Spec.Template
		case *batch.Job:
			pods[w.Name] = w.Spec.Template
		case *batch.CronJob:
			pods[w.Name] = w.Spec.JobTemplate.Spec.Template
		}
	}
	return pods
}

// valueIn returns the value of one of a container's variables, or else "".
func valueIn(c core.Container, name string) string {
	if i := slices.IndexFunc(c.Env, func(v core.EnvVar) bool { return v.Name == name }); i >= 0 {
		return c.Env[i].Value
	}
	return ""
}

// settingsOf returns what a proxy reads from the namespace's ConfigMap and its own variables, apart from its files.
func (n namespace) settingsOf(t *testing.T, proxy *core.Container) *settings.Settings {
	t.Helper()
	environ := []string{"HARVEST_CLIENT_ID=id"}
	add := func(name, value string) {
		if !strings.HasSuffix(name, "_FILE") {
			environ = append(environ, name+"="+value)
		}
	}
	for _, config := range every[*core.ConfigMap](n) {
		for name, value := range config.Data {
			add(name, value)
		}
	}
	for _, variable := range proxy.Env {
		add(variable.Name, variable.Value)
	}
	s, err := settings.Load(environ)
	if err != nil {
		t.Fatal(err)
	}
	return s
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
