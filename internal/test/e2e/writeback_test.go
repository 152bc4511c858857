package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const quickSweep = "PROXY_SWEEP_INTERVAL=200ms"

// A rollback takes note of a Redis as it is now, and returns what puts it back so.
type rollback func(*fixture) (happen func())

var rollbacks = map[string]rollback{
	"snapshot": func(f *fixture) func() {
		f.redis.Do("SAVE")
		return func() {
			f.redis.Kill()
			f.redis.Restart()
		}
	},
	"empty": func(f *fixture) func() { return func() { f.redis.Do("FLUSHALL") } },
	// The pods keep their address, as they do behind a Service, and get the replica's data.
	"lagging replica": func(f *fixture) func() {
		replica := testrig.Replica(f.t, f.redis)
		replica.Do("REPLICAOF", "NO", "ONE")
		return func() {
			f.redis.Do("REPLICAOF", "127.0.0.1", replica.Port)
			testrig.Eventually(f.t, "the data is the replica's", func() bool { return f.redis.Info("replication", "master_link_status") == "up" })
			f.redis.Do("REPLICAOF", "NO", "ONE")
		}
	},
}

func TestPodsWriteBackWhatRedisHasLost(t *testing.T) {
	t.Parallel()
	for name, prepare := range rollbacks {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, quickSweep)
			idle := f.importDue("idle", 20)
			f.plant("used", expired)
			f.plant("reconnected", fresh)
			f.plant("deleted", fresh)
			// Until it has a client secret, a pod only adopts the records.
			adopter := f.pod("HARVEST_CLIENT_SECRET=")
			adopter.AwaitLog("repair scan finished")
			adopter.Kill()
			happen := prepare(f)

			pods := f.pods(3)
			f.put("reconnected", f.harvest.Authorize("newer"))
			f.plant("added", fresh)
			for user, person := range map[string]string{"used": "used", "reconnected": "newer", "added": "added", "deleted": "deleted"} {
				pods[0].me(user).is(person)
			}
			f.redis.Do("DEL", grantKey("deleted"))
			testrig.Eventually(t, "the deletion bites", func() bool { return pods[0].me("deleted").isError("not_connected") })
			f.awaitRefreshed(idle)
			for _, p := range pods {
				testrig.Eventually(t, "the pod has swept", func() bool { return p.metric("last_sweep") > 0 })
			}
			calls := f.harvest.TokenCalls()

			happen()
			f.awaitRefreshed(append(idle, "used"))
			testrig.Eventually(t, "the later authorizations and the deletion are back", func() bool {
				return f.raw("added") != "" && f.harvest.IssuedTo(f.stored("reconnected").RefreshToken) == "newer" && f.raw("deleted") == ""
			})
			f.wantTokenCalls(calls)
			testrig.Eventually(t, "the write-backs are counted", func() bool { return sum(pods, "write_backs_total") >= 23 })
			pods[0].AwaitLog("written back")
			pods[0].awaitMetric(`grants{state="active"}`, 23)
			f.wantDoctorLine(0, "warning write-backs")
		})
	}
}

func TestUnsavedGrantOutlivesAnEmptyRedis(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p := f.settledPod()
	f.unsavedGrant(p, f.redis.Kill)
	p.terminate()
	f.redis.Restart()
	if p.wantExit(0); !f.harvest.RefreshTokenLives(f.stored("alice").RefreshToken) {
		t.Error("the pod exited without saving")
	}
}

func TestPodThatStopsWritesBackFirstOrNamesTheUser(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_SHUTDOWN_TIMEOUT=2s")
	for _, refusing := range []bool{false, true} {
		p := f.pod()
		original := f.plant("alice", expired)
		p.me("alice").is("alice")
		p.Freeze()
		f.write("alice", original)
		if refusing {
			refuseWrites(f.redis)
		}
		p.terminate()
		p.Thaw()
		code := p.Wait()
		_, last, _ := strings.Cut(p.Output.String(), `"msg":"stopped"`)
		if saved := f.harvest.RefreshTokenLives(f.stored("alice").RefreshToken); saved == refusing || (code == 1) != refusing || strings.Contains(last, "alice") != refusing {
			t.Errorf("refusing %v: saved %v, exit code %d, last words %s", refusing, saved, code, last)
		}
	}
}

func TestOriginalTokensWrittenAgainLoseToTheLaterOnes(t *testing.T) {
	t.Parallel()
	const adminToken = "theAdminTokenOfTheDeployJob"
	asJSON := func(r plain) string { return string(testrig.Must(json.Marshal(r))) }
	for name, write := range map[string]func(*fixture, *pod, plain){
		"SET": func(f *fixture, _ *pod, r plain) { f.write("alice", r) },
		"SET of the refresh token alone": func(f *fixture, _ *pod, r plain) {
			f.write("alice", plain{RefreshToken: r.RefreshToken, AccountID: account})
		},
		"PUT": func(f *fixture, p *pod, r plain) {
			f.fetch("PUT", p.ops+"/admin/grants/alice", asJSON(r), "Authorization: Bearer "+adminToken).want(200, `"active"`)
		},
		"grants put": func(f *fixture, _ *pod, r plain) { f.command(0, asJSON(r), "grants", "put", "alice") },
		"grants import": func(f *fixture, _ *pod, r plain) {
			f.command(0, "user,refresh_token\nalice,"+r.RefreshToken+"\n", "grants", "import", "--overwrite", "-")
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep, "PROXY_CACHE_TTL=0s", "PROXY_ADMIN_TOKEN="+adminToken)
			pods := f.settledPods(2)
			holder, other := pods[0], pods[1]
			original := f.plainRecord("alice", expired)
			write(f, holder, original)
			holder.me("alice").is("alice")
			for range 3 {
				f.command(0, "", "grants", "refresh", "alice")
			}
			holder.me("alice").is("alice")

			// The pod that meets the spent token first has never seen this grant.
			write(f, other, original)
			other.me("alice").is("alice")
			f.awaitLiveGrant("alice")
			f.wantTokenCalls(4)

			write(f, other, f.plainRecord("newer", fresh))
			burst(pods, 2, func(p *pod) { p.me("alice").is("newer") })
			write(f, other, original)
			burst(pods, 2, func(p *pod) { p.me("alice").is("newer") })
		})
	}
}

// wantNoTokenInRedis searches every string in Redis.
func (f *fixture) wantNoTokenInRedis() {
	f.t.Helper()
	for _, key := range f.redis.Client.Keys(f.t.Context(), "*").Val() {
		value := f.redis.Client.Get(f.t.Context(), key).Val()
		for _, secret := range f.harvest.Secrets() {
			if strings.Contains(value, secret[:16]) {
				f.t.Errorf("%s holds a token", key)
			}
		}
	}
}

func TestDeletionStands(t *testing.T) {
	t.Parallel()
	wipe := regexp.MustCompile("(?s)## Wiping.*?```sh\n(.*?)```").FindStringSubmatch(readFile("../../../docs/redis.md"))
	for name, remove := range map[string]func(*fixture){
		"DEL":           func(f *fixture) { f.redis.Do("DEL", grantKey("alice")) },
		"grants delete": func(f *fixture) { f.command(0, "", "grants", "delete", "alice") },
		"the documented wipe": func(f *fixture) {
			testrig.Need(f.t, "redis-cli")
			script := fmt.Sprintf("REDIS_URL=%s\n%s", f.redis.URL(), wipe[1])
			if p := f.start(exec.Command(testrig.Need(f.t, "sh"), "-ec", script)); p.Wait() != 0 {
				f.t.Fatal(&p.Output)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, quickSweep)
			pods := f.settledPods(2)
			f.plant("alice", expired)
			burst(pods, 2, func(p *pod) { p.me("alice").is("alice") })
			remove(f)
			for _, p := range pods {
				testrig.Eventually(t, "the deletion bites", func() bool { return p.me("alice").isError("not_connected") })
			}
			f.wantNoTokenInRedis()
			if ttl := f.redis.Client.TTL(t.Context(), "harvest:history:{alice}").Val(); ttl <= 0 {
				t.Error("the note of the deletion never expires")
			}
			// A pod that stops writes back whatever it is going to.
			f.redis.Do("FLUSHALL")
			for _, p := range pods {
				p.terminate()
				p.wantExit(0)
			}
			f.wantNoTokenInRedis()
		})
	}
}

func TestDeletedPersonalTokenCanBeStoredAgain(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, quickSweep, "PROXY_CACHE_TTL=0s")
	p, record := f.settledPod(), plain{AccessToken: f.harvest.PersonalToken("bot"), AccountID: account}
	for range 3 {
		f.write("bot", record)
		p.me("bot").is("bot")
		f.redis.Do("DEL", grantKey("bot"))
		p.me("bot").wantError(401, "not_connected")
	}
}

func TestPodThatHoldsManyGrantsHearsOfADeletionAndOfOldTokensAtOnce(t *testing.T) {
	runAlone(t)
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=warn", "PROXY_CACHE_TTL=0s")
	users := f.importDue("user", 1000)
	original := f.stored("user999")
	// Its own round takes a minute to come to each user.
	holder := f.pod("LOG_LEVEL=info")
	f.awaitRefreshes([]*pod{holder}, len(users))
	f.awaitRefreshed(users[998:])
	f.command(0, "", "grants", "delete", "user998")
	f.write("user999", original)
	f.pod("LOG_LEVEL=info").me("user999").is("user999")
	f.wantTokenCalls(len(users))
	f.redis.Do("FLUSHALL")
	// Grants are written back in order of name.
	for _, user := range []string{"user3", "user6", "user997", "user999"} {
		f.awaitLiveGrant(user)
	}
	if f.raw("user998") != "" {
		t.Error("the deleted grant came back")
	}
}

func TestDamagedSharedStateStopsNoRefresh(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.redis.Do("HSET", "harvest:{index}:board", "not", "a string")
	f.plant("alice", expired)
	f.pod().me("alice").is("alice")
}
