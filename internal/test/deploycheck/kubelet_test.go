package deploycheck

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

// A kubelet runs a rendered container's program on this machine.
type kubelet struct {
	t *testing.T
	namespace
	// secret holds the Secret's values, of which each must have its key in the example.
	secret map[string]string
}

// project returns a folder with the keys of the Secret that a volume holds, in a kubelet's modes.
func (k kubelet) project(volume *core.SecretVolumeSource) string {
	example, dir := every[*core.Secret](k.namespace)[0], k.t.TempDir()
	testrig.Must(0, os.Chmod(dir, 0o755))
	for key := range example.StringData {
		if volume.SecretName == example.Name && (volume.Items == nil || slices.Contains(volume.Items, core.KeyToPath{Key: key, Path: key})) {
			testrig.Must(0, os.Chmod(writeFile(dir, key, k.secret[key]), 0o644))
		}
	}
	return dir
}

// mount writes the container's volumes to folders, and returns what turns their paths into those.
func (k kubelet) mount(pod core.PodTemplateSpec, c *core.Container) *strings.Replacer {
	var moves []string
	for _, mount := range c.VolumeMounts {
		dir := k.t.TempDir()
		for _, volume := range pod.Spec.Volumes {
			if volume.Name == mount.Name {
				dir = k.project(volume.Secret)
			}
		}
		moves = append(moves, mount.MountPath, dir)
	}
	return strings.NewReplacer(moves...)
}

func (k kubelet) environ(pod core.PodTemplateSpec, c *core.Container) (environ []string) {
	paths := k.mount(pod, c)
	for _, source := range c.EnvFrom {
		for _, config := range every[*core.ConfigMap](k.namespace) {
			for name, value := range config.Data {
				if config.Name == source.ConfigMapRef.Name {
					environ = append(environ, name+"="+paths.Replace(value))
				}
			}
		}
	}
	for _, variable := range c.Env {
		if variable.ValueFrom != nil {
			field := strings.Split(variable.ValueFrom.FieldRef.FieldPath, "'")
			variable.Value = map[string]map[string]string{"metadata.annotations[": pod.Annotations, "metadata.labels[": pod.Labels}[field[0]][field[1]]
		}
		environ = append(environ, variable.Name+"="+paths.Replace(variable.Value))
	}
	return environ
}

func (k kubelet) redis(port string) *testrig.Process {
	testrig.Need(k.t, "redis-server")
	pod := k.pods()["harvest-proxy-redis"]
	c := &pod.Spec.Containers[0]
	command, paths := slices.Concat(c.Command, c.Args, []string{"--bind", "127.0.0.1", "--port", port}), k.mount(pod, c)
	for i := range command {
		command[i] = paths.Replace(command[i])
	}
	return testrig.Start(k.t, exec.Command(command[0], command[1:]...))
}

func (k kubelet) proxy(environ []string, stdin string, args ...string) *testrig.Process {
	cmd := exec.Command(testrig.Program("harvest-proxy"), args...)
	cmd.Env, cmd.Stdin = environ, strings.NewReader(stdin)
	return testrig.Start(k.t, cmd)
}

var onLoopback = []string{"PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0", "PROXY_CONNECT_LISTEN=127.0.0.1:0"}

func TestNothingStartsWithThePlaceholderSecret(t *testing.T) {
	inEachRendering(t, nothingStartsWithThePlaceholderSecret)
}

func nothingStartsWithThePlaceholderSecret(t *testing.T, n namespace) {
	k, port := kubelet{t, n, every[*core.Secret](n)[0].StringData}, testrig.FreePort(t)
	for name, pod := range n.pods() {
		if c := proxyIn(pod); c != nil {
			environ := slices.Concat(k.environ(pod, c), onLoopback, []string{"REDIS_URL=redis://127.0.0.1:" + port})
			if p := k.proxy(environ, ""); p.Wait() != 2 || !strings.Contains(p.Output.String(), "PROXY_ENCRYPTION_KEYS_FILE: names an empty file") {
				t.Errorf("%s: %s", name, &p.Output)
			}
		}
	}
	if p := k.redis(port); p.Wait() != 2 {
		t.Errorf("Redis: %s", &p.Output)
	}
}

func TestEveryProxyRunsWithItsRenderedEnvironment(t *testing.T) {
	inEachRendering(t, everyProxyRuns)
}

func everyProxyRuns(t *testing.T, n namespace) {
	harvest, key, port := startHarvest(t), run(t, root, nil, testrig.Program("harvest-proxy"), "keygen"), testrig.FreePort(t)
	k := kubelet{t, n, map[string]string{
		"client-id": harvest.ClientID, "client-secret": harvest.ClientSecret, "encryption-keys": key + "\n", "admin-token": key, "redis-password": `a "$pass'word` + "\n",
	}}
	k.redis(port).AwaitLog("Ready to accept connections")
	services := every[*core.Service](k.namespace)
	redis := services[slices.IndexFunc(services, func(s *core.Service) bool { return s.Spec.Ports[0].Port == 6379 })]
	for _, name := range []string{"harvest-proxy", "timesheets", "nightly-report"} {
		pod := k.pods()[name]
		c := proxyIn(pod)
		environ := k.environ(pod, c)
		rendered := testrig.Must(settings.Load(environ))
		if grace := time.Duration(*pod.Spec.TerminationGracePeriodSeconds) * time.Second; grace <= rendered.DrainDelay+rendered.ShutdownTimeout {
			t.Errorf("%s has a grace period of only %v", name, grace)
		}
		if rendered.RedisURL.Reveal() != "redis://"+redis.Name+":6379" {
			t.Errorf("%s does not use the Redis Service", name)
		}

		environ = slices.Concat(environ, onLoopback,
			[]string{"REDIS_URL=redis://127.0.0.1:" + port, "HARVEST_UPSTREAM_URL=" + harvest.APIURL, "HARVEST_AUTH_URL=" + harvest.AuthURL, "HARVEST_USER_AGENT=Checks (checks@example.com)"})
		if p := k.proxy(environ, "", "doctor"); p.Wait() != 0 || strings.Contains(strings.ToLower(p.Output.String()), "warning") {
			t.Errorf("%s: %s", name, &p.Output)
		}
		proxy := k.proxy(environ, "")
		for _, probe := range []*core.Probe{c.StartupProbe, c.ReadinessProbe, c.LivenessProbe} {
			if wantOK(t, proxy.PortURL("ops")+probe.HTTPGet.Path, "ok"); string(rendered.OpsListen) != ":"+probe.HTTPGet.Port.String() {
				t.Errorf("%s is probed on port %s", name, &probe.HTTPGet.Port)
			}
		}
		if name == "harvest-proxy" {
			continue
		}

		if rendered.Caller != name {
			t.Errorf("%s is the caller %q", name, rendered.Caller)
		}
		application := k.environ(pod, &pod.Spec.Containers[0])
		_, base, found := strings.Cut(application[len(application)-1], "HARVEST_BASE_URL=http://"+rendered.Listen.Local())
		if !found || *c.RestartPolicy != core.ContainerRestartPolicyAlways || !*c.SecurityContext.ReadOnlyRootFilesystem {
			t.Errorf("%s has no native sidecar at the address in %v", name, application)
		}
		k.proxy(environ, refreshOnly(harvest, "alice"), "grants", "put", "alice").Wait()
		target := base + "/users/me"
		if rendered.DefaultUser == "" {
			target += "?access_token=user:alice"
		}
		wantOK(t, proxy.PortURL("proxy")+target, "alice@example.com")
	}
}
