package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func (f *fixture) wantOutput(exit int, text string, args ...string) {
	f.t.Helper()
	if out := f.command(exit, "", args...); !strings.Contains(out, text) {
		f.t.Errorf("%v printed %s, want %q", args, out, text)
	}
}

func TestCommandsSeeAllOfAClusterOrFail(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	primaries, url := testrig.Cluster(t)
	old, grants := f.newKey(), "user,access_token\n"
	for i := range 12 {
		grants += fmt.Sprint("user", i, ",token\n")
	}
	f.set("REDIS_URL="+url, "REDIS_MODE=cluster", "REDIS_WAIT_REPLICAS=1", keys(old))
	f.command(0, grants, "grants", "import", "-")
	f.set(keys(f.newKey()+","+old), "REDIS_WAIT_REPLICAS=0", "REDIS_MODE=")
	for _, node := range primaries {
		f.set("REDIS_URL=" + node.URL())
		for _, command := range []string{"grants rekey", "grants list", "doctor"} {
			if out := f.command(1, "", strings.Fields(command)...); !strings.Contains(out, "Set REDIS_MODE=cluster") || strings.Contains(out, "0 rewritten") {
				t.Errorf("%s printed %s", command, out)
			}
		}
	}

	f.set("REDIS_URL="+url, "REDIS_MODE=cluster")
	primaries[0].Kill()
	poll(t, "a replica has taken over", func() bool {
		for _, node := range primaries[1:] {
			if strings.Contains(fmt.Sprint(node.Client.Do(t.Context(), "CLUSTER", "SLOTS").Val()), " "+primaries[0].Port+" ") {
				return false
			}
		}
		return f.launch("harvest-proxy", "", nil, "doctor").Wait() == 0
	})
	if n := strings.Count(f.command(0, "", "grants", "list"), " active "); n != 12 {
		t.Errorf("%d grants are listed", n)
	}
	f.wantOutput(0, "12 rewritten, 0 unreadable", "grants", "rekey")
	f.pod().AwaitLog(`"msg":"repair scan finished","grants":12`)
}

// behindRelay returns a pod whose pool is full of connections through a relay.
func (f *fixture) behindRelay() (*pod, *testrig.Relay) {
	relay := testrig.NewRelay(f.t, f.redis.Addr)
	const adminToken = "theAdminTokenThatFillsThePool"
	f.set("REDIS_URL=redis://"+relay.Addr+"?pool_size=4", "PROXY_ADMIN_TOKEN="+adminToken)
	p := f.settledPod()
	// Requests for grants would share one connection, but each list takes its own.
	list := func() response { return f.fetch("GET", p.ops+"/admin/grants", "", "Authorization: Bearer "+adminToken) }
	testrig.Eventually(f.t, "the pool is full", func() bool {
		f.redis.Do("CLIENT", "PAUSE", "50")
		var calls []func() response
		for range 16 {
			calls = append(calls, later(list))
		}
		for _, call := range calls {
			call()
		}
		return relay.Opened.Load() >= 4
	})
	return p, relay
}

func TestFailoverBehindOneNameCostsNoRefresh(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	successor := testrig.Replica(t, f.redis)
	p, relay := f.behindRelay()
	successor.Do("REPLICAOF", "NO", "ONE")
	f.redis.Do("REPLICAOF", "127.0.0.1", successor.Port)
	relay.Point(successor.Addr)
	demoted := f.redis
	f.redis = successor
	// A planted record would first be adopted, and a busy machine misses that write's short timeout.
	f.set("REDIS_URL=" + successor.URL())
	f.command(0, string(testrig.Must(json.Marshal(f.plainRecord("alice", expired)))), "grants", "put", "alice")
	testrig.Eventually(t, "the old primary follows", func() bool { return demoted.Client.Exists(t.Context(), grantKey("alice")).Val() == 1 })
	if p.me("alice").is("alice"); p.metric("store_errors_total") > 0 {
		t.Error("a call to Redis failed")
	}
}

func TestFirstDeadConnectionCondemnsTheRest(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p, relay := f.behindRelay()
	relay.Sever()
	p.me("first")
	for i := range 8 {
		p.me(fmt.Sprint("later", i)).wantError(401, "not_connected")
	}
}

func TestRedisThatAsksForAClientCertificate(t *testing.T) {
	ca, cert, key := testrig.Certificates(t)
	port := testrig.FreePort(t)
	f := newFixture(t, fake.Options{}, func(t testing.TB) *testrig.Redis {
		return testrig.RealRedis(t, "tls-port "+port, "tls-cert-file "+cert, "tls-key-file "+key, "tls-ca-cert-file "+ca)
	}, "REDIS_URL=rediss://127.0.0.1:"+port, "REDIS_CA_FILE="+ca)
	f.plant("alice", expired)
	f.wantOutput(1, "REDIS_CERT_FILE", "doctor")

	_, strangersCert, strangersKey := testrig.Certificates(t)
	p := f.pod("REDIS_CERT_FILE="+strangersCert, "REDIS_KEY_FILE="+strangersKey)
	p.me("alice").wantError(503, "store_unavailable")
	rewrite(t, strangersCert, readFile(cert))
	rewrite(t, strangersKey, readFile(key))
	testrig.Eventually(t, "the new certificate is used", func() bool { return p.me("alice").status == 200 })
}

func TestDoctorTriesWhatTheProxyWillUse(t *testing.T) {
	f := newFixture(t, fake.Options{}, func(t testing.TB) *testrig.Redis { return testrig.RealRedis(t, `rename-command WAIT ""`) })
	testrig.Replica(t, f.redis)
	f.command(0, "", "doctor")
	f.set("REDIS_WAIT_REPLICAS=1")
	f.wantOutput(1, "REDIS_WAIT_REPLICAS=0", "doctor")
	f.set("REDIS_WAIT_REPLICAS=0")
	for _, command := range []string{"zadd", "evalsha", "scan"} {
		f.redis.Do("ACL", "SETUSER", "default", "+@all", "-"+command)
		f.wantOutput(1, "ACL denies", "doctor")
	}
}

func TestStoreUnavailableNamesItsCause(t *testing.T) {
	t.Parallel()
	for cause, begin := range map[string]outage{
		"out of memory": fillMemory, "too few replicas": refuseWrites, "nothing listens": crash, "not answering": freeze,
		"refuses the password": func(r *testrig.Redis) func() {
			r.Do("CONFIG", "SET", "requirepass", "unknown")
			r.Do("CLIENT", "KILL", "TYPE", "normal")
			return func() {}
		},
	} {
		t.Run(cause, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, realRedis, noSweep)
			p := f.settledPod()
			f.plant("alice", expired)
			defer begin(f.redis)()
			for range 2 {
				if got := p.me("alice").wantError(503, "store_unavailable"); !strings.Contains(got.body, cause) {
					t.Errorf("got %s", got.body)
				}
			}
		})
	}
}
