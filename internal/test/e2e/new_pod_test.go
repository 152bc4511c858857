package e2e

import (
	"net/http"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestANewPodsFirstCallsWaitUntilItsNetworkPolicyAdmitsIt(t *testing.T) {
	const adminToken = "theAdminTokenOfAPodThatIsNew"
	f := newFixture(t, fake.Options{}, realRedis, "LOG_LEVEL=info", "PROXY_ADMIN_TOKEN="+adminToken)
	f.put("alice", f.harvest.Authorize("alice"))
	network := testrig.NewRelay(t, silentAddress(t))
	f.set("REDIS_URL=redis://"+network.Addr, "KUBERNETES_SERVICE_HOST=127.0.0.1")

	p := f.pod()
	call := later(func() response { return p.me("alice") })
	adminCall := later(func() response {
		return f.fetch("GET", p.ops+"/admin/grants/alice", "", "Authorization: Bearer "+adminToken)
	})
	f.fetch("GET", p.ops+"/readyz", "").want(http.StatusOK, "ok")
	command := f.launch("harvest-proxy", "", nil, "grants", "show", "alice")
	p.AwaitLog("waiting for Redis")
	command.AwaitLog("waiting for Redis")
	network.Point(f.redis.Addr)

	call().is("alice")
	adminCall().want(http.StatusOK, "active")
	if command.Wait() != 0 {
		t.Errorf("the command has failed:\n%s", &command.Output)
	}
	p.AwaitLog("repair scan finished")
	if strings.Contains(p.Output.String(), `"level":"WARN"`) {
		t.Error("the pod has logged a warning")
	}
}
