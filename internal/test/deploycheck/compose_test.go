package deploycheck

import (
	"os"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/cli"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

func TestComposeFileLoadsOnlyWithItsSecretsAndStaysOnLoopback(t *testing.T) {
	options := func(environ ...string) *cli.ProjectOptions {
		return testrig.Must(cli.NewProjectOptions([]string{root + "/deploy/compose/compose.yaml"}, cli.WithEnv(environ)))
	}
	if _, err := options().LoadProject(t.Context()); err == nil {
		t.Error("it loads without secrets")
	}
	key := run(t, root, nil, testrig.Program("harvest-proxy"), "keygen")
	project := testrig.Must(options("HARVEST_CLIENT_ID=id", "HARVEST_CLIENT_SECRET=secret", "PROXY_ENCRYPTION_KEYS="+key).LoadProject(t.Context()))
	for name, service := range project.Services {
		for _, port := range service.Ports {
			if port.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes port %d beyond loopback", name, port.Target)
			}
		}
		for _, volume := range service.Volumes {
			if _, err := os.Stat(volume.Source); volume.Type == "bind" && err != nil {
				t.Error(err)
			}
		}
	}
	var environ []string
	for name, value := range project.Services["harvest-proxy"].Environment {
		environ = append(environ, name+"="+*value)
	}
	s, err := settings.Load(environ)
	if err != nil || len(s.Keys()) != 1 {
		t.Fatalf("the proxy's settings: %v", err)
	}
	if grace := time.Duration(*project.Services["harvest-proxy"].StopGracePeriod); grace <= s.DrainDelay+s.ShutdownTimeout {
		t.Errorf("the proxy has only %v to stop", grace)
	}
}
