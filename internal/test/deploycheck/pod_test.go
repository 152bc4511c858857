package deploycheck

import (
	"os"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"

	"harvest-proxy/internal/test/testrig"
)

const (
	podImage                     = "localhost/everything"
	harvestAPI, harvestAuth      = "127.0.0.1:8001", "127.0.0.1:8002"
	podClientID, podClientSecret = "the-client", "its-secret"
)

// buildPodImage makes one image for every container. It runs as root and has a folder that
// anyone may write to, so any confinement comes from the manifests.
func buildPodImage(t *testing.T, s store) {
	dir := t.TempDir()
	run(t, ".", nil, "go", "build", "-o", dir+"/inpod", "./inpod")
	container := s.buildah("from", "scratch")
	s.install(container, testrig.Program("harvest-proxy"), dir+"/inpod", "redis-server", "sh", "cat", "cut", "sha256sum")
	writable := s.buildah("mount", container) + "/writable"
	testrig.Must(0, os.Mkdir(writable, 0o777))
	testrig.Must(0, os.Chmod(writable, 0o777))
	s.buildah("config", "--env=PATH=/bin", `--entrypoint=["harvest-proxy"]`, container)
	s.buildah("commit", "--rm", container, podImage)
}

// onePod adds the rendered Redis and the stand-in Harvest to a workload's pod, which then needs no network.
func (k kubelet) onePod(workload core.PodTemplateSpec) *core.Pod {
	redis := k.pods()["harvest-proxy-redis"]
	spec, server := workload.Spec, redis.Spec.Containers[0]
	spec.Containers[0].Command, spec.Containers[0].Args = []string{"inpod", "application"}, nil
	// What Redis's own pod would give it.
	server.SecurityContext.RunAsUser, server.SecurityContext.RunAsGroup = redis.Spec.SecurityContext.RunAsUser, redis.Spec.SecurityContext.RunAsGroup
	spec.Volumes = slices.Concat(spec.Volumes, redis.Spec.Volumes, []core.Volume{{Name: "data", VolumeSource: core.VolumeSource{EmptyDir: &core.EmptyDirVolumeSource{}}}})
	spec.Containers = append(spec.Containers, server,
		core.Container{Name: "harvest", Command: []string{"inpod", "harvest", harvestAPI, harvestAuth, podClientID, podClientSecret}})
	for i := range spec.Containers {
		// Podman would publish the ports on this machine.
		c := &spec.Containers[i]
		c.Image, c.ImagePullPolicy, c.Ports = podImage, core.PullNever, nil
	}
	for i, volume := range spec.Volumes {
		// Podman 4.3 mounts a Secret's values still in base64, so they come from a folder.
		if volume.Secret != nil {
			spec.Volumes[i].VolumeSource = core.VolumeSource{HostPath: &core.HostPathVolumeSource{Path: k.project(volume.Secret)}}
		}
	}
	workload.Name = "pod"
	return &core.Pod{TypeMeta: meta.TypeMeta{APIVersion: "v1", Kind: "Pod"}, ObjectMeta: workload.ObjectMeta, Spec: spec}
}

// Podman has no native sidecars, so this is the pod that the chart renders for an older cluster.
func TestAnApplicationCallsThroughTheSidecarInARealPod(t *testing.T) {
	p := newPodman(t)
	buildPodImage(t, p.store)
	shared := template(t, chart, "--set=settings.HARVEST_UPSTREAM_URL=http://"+harvestAPI+",settings.HARVEST_AUTH_URL=http://"+harvestAuth)
	config := every[*core.ConfigMap](shared)[0]
	config.Data["REDIS_URL"] = "redis://127.0.0.1:6379"
	key := run(t, root, nil, testrig.Program("harvest-proxy"), "keygen")
	k := kubelet{t, shared.withExampleSecret(t), map[string]string{
		"client-id": podClientID, "client-secret": podClientSecret, "encryption-keys": key, "redis-password": "a password",
	}}
	// The application asks for three seconds to stop, which is then how long the proxy drains.
	dir, workloads := workloadsChart(t, strings.Replace(exampleWorkloads(), "restartPolicy: Never", "restartPolicy: Never\n          terminationGracePeriodSeconds: 3", 1))
	workload := template(t, dir, workloads, "--kube-version=1.28.0").pods()["nightly-report"]
	p.play(config, k.onePod(workload))

	p.awaitLog("pod-redis", "Ready to accept connections")
	p.awaitLog("pod-harvest-proxy", "listening")
	p.awaitLog("pod-report", "not_connected")
	p.run(p.awaitLog("pod-harvest", "refresh_token"), "exec", "--interactive", "pod-harvest-proxy", "harvest-proxy", "grants", "put", "alice")
	if answer := p.awaitLog("pod-report", "first 200"); !strings.Contains(answer, "alice@example.com") {
		t.Errorf("the application got: %s", answer)
	}

	const confined = " CapEff=0000000000000000 CapBnd=0000000000000000 NoNewPrivs=1 Seccomp=2 "
	const readOnly = "open /writable/file: read-only file system"
	for container, want := range map[string]string{
		"pod-harvest-proxy": "Uid=65532" + confined + readOnly,
		"pod-redis":         "Uid=999" + confined + readOnly,
		// The example's application does not ask for a read-only root.
		"pod-report": "Uid=65532" + confined + "<nil>",
	} {
		if got := p.run("", "exec", container, "inpod", "confinement"); got != want {
			t.Errorf("%s has %s, want %s", container, got, want)
		}
	}
	// The stand-in has no security settings, which shows that those above are not Podman's own.
	if got := p.run("", "exec", "pod-harvest", "inpod", "confinement"); !strings.HasPrefix(got, "Uid=0 ") || strings.Contains(got, "=0000000000000000") || !strings.HasSuffix(got, "NoNewPrivs=0 Seccomp=2 <nil>") {
		t.Errorf("a container with no security settings has %s", got)
	}

	// A kubelet signals both at once.
	p.run("", "kill", "--signal=TERM", "pod-harvest-proxy", "pod-report")
	if answer := p.awaitLog("pod-report", "last "); !strings.Contains(answer, "alice@example.com") {
		t.Errorf("while it stopped, the application got: %s", answer)
	}
	if code := p.run("", "wait", "pod-harvest-proxy"); code != "0" {
		t.Errorf("the proxy exited with %s:\n%s", code, p.run("", "logs", "pod-harvest-proxy"))
	}
}
