package e2e

import (
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// export returns the standard output of `grants export`, which joins what is searched for secrets.
func (f *fixture) export(want int, environ ...string) string {
	f.t.Helper()
	var backup, log strings.Builder
	cmd := exec.CommandContext(f.t.Context(), testrig.Program("harvest-proxy"), "grants", "export")
	cmd.Env, cmd.Stdout, cmd.Stderr = slices.Concat(f.environ, environ), &backup, &log
	if _ = cmd.Run(); cmd.ProcessState.ExitCode() != want {
		f.t.Fatalf("the export exited with %d, want %d:\n%s", cmd.ProcessState.ExitCode(), want, &log)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.responses[backup.String()+log.String()] = true
	return backup.String()
}

// restore pipes a backup to `grants import`, which must print counts.
func (f *fixture) restore(backup, counts string, flags ...string) {
	f.t.Helper()
	if out := f.command(0, backup, append([]string{"grants", "import", "-"}, flags...)...); !strings.Contains("\n"+out, "\n"+counts) {
		f.t.Errorf("the import printed %s, want %s", out, counts)
	}
}

func TestBackupBringsBackEveryGrantOrNone(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=error")
	f.importDue("person", 600)
	f.plant("plain", fresh)
	f.harvest.Revoke(f.put("marked", f.harvest.Authorize("marked")).RefreshToken)
	f.command(4, "", "grants", "refresh", "marked")
	f.command(0, "", "grants", "refresh", "person0")
	if backup := f.export(2); backup != "" {
		t.Errorf("without a key, it wrote %s", backup)
	}
	list := func() []string {
		return slices.Sorted(strings.Lines(strings.ReplaceAll(f.command(0, "", "grants", "list", "--json"), ",\n", "\n")))
	}
	key, before, plain := f.newKey(), list(), f.raw("plain")
	f.redis.Do("SET", grantKey("damaged"), "{")
	backup := f.export(1, keys(key))
	if strings.Contains(backup, "person") || f.raw("plain") != plain {
		t.Error("the backup shows users' names, or the export has changed a record")
	}

	f.redis.Do("FLUSHALL")
	lines := slices.Collect(strings.Lines(backup))
	for _, c := range []struct{ keys, file, reason string }{
		{keys(f.newKey()), backup, "no key"},
		{keys(key), backup[:len(backup)*9/10], "cut off"},
		{keys(key), strings.Join(lines[:len(lines)-1], ""), "cut off"},
	} {
		f.set(c.keys)
		f.wantOutput(2, c.reason, "grants", "import", testrig.File(t, c.file))
		f.command(2, c.file, "grants", "import", "-")
	}
	f.restore(backup, "dry run, nothing stored: 602 imported, 0 kept", "--dry-run")
	if n := f.redis.Client.DBSize(t.Context()).Val(); n > 0 {
		t.Fatalf("%d keys were written", n)
	}

	// As in the image, no temporary file can be made.
	f.set("TMPDIR="+t.TempDir()+"/none", keys(f.newKey(), key))
	f.restore(backup, "602 imported, 0 kept")
	f.redis.Do("DEL", "harvest:{index}:due")
	f.wantOutput(0, "0 imported, 602 kept", "grants", "import", testrig.File(t, backup))
	if n := f.redis.Client.ZCard(t.Context(), "harvest:{index}:due").Val(); n != 602 {
		t.Errorf("a second import leaves %d grants in the sweep's index", n)
	}
	if after := list(); !slices.Equal(after, before) || !strings.Contains(strings.Join(after, ""), "person0@example.com") {
		t.Errorf("the list was %v, and is %v", before[:3], after[:3])
	}
	f.wantNoTokenInRedis()
	p := f.pod("HARVEST_CLIENT_SECRET=", "LOG_LEVEL=info")
	p.me("person599").is("person599")
	p.me("plain").is("plain")
}

func TestImportingABackupBesideRunningPodsUndoesNothing(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_CACHE_TTL=0s", "PROXY_ADMIN_TOKEN="+adminToken)
	f.set(keys(f.newKey()))
	for _, user := range []string{"refreshed", "often", "reconnected", "deleted", "removed"} {
		f.put(user, f.harvest.Authorize(user))
	}
	p := f.settledPod()
	p.admin("POST", "/often/refresh", "").want(200, "")
	backup := f.export(0)

	p.admin("POST", "/refreshed/refresh", "").want(200, "")
	// More often than a history has digests.
	for range 40 {
		p.admin("POST", "/often/refresh", "").want(200, "")
	}
	f.put("reconnected", f.harvest.Authorize("newer"))
	p.admin("DELETE", "/deleted", "").want(204, "")
	f.redis.Do("DEL", grantKey("removed"))
	wantKept := func() {
		t.Helper()
		for user, person := range map[string]string{"refreshed": "refreshed", "often": "often", "reconnected": "newer"} {
			p.admin("POST", "/"+user+"/refresh", "").want(200, "")
			p.me(user).is(person)
		}
	}
	f.restore(backup, "0 imported, 5 kept")
	wantKept()
	p.me("deleted").wantError(401, "not_connected")
	p.me("removed").wantError(401, "not_connected")

	f.restore(backup, "2 imported, 3 kept", "--overwrite")
	wantKept()
	for _, user := range []string{"deleted", "removed"} {
		p.me(user).is(user)
	}
	if n := p.metric("write_backs_total"); n > 0 {
		t.Errorf("the pod had to undo %v imports", n)
	}
}

func TestImportLeavesARecordThatItCannotRead(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	old, next := f.newKey(), f.newKey()
	f.set(keys(old))
	f.put("alice", f.harvest.Authorize("alice"))
	backup := testrig.File(t, f.export(0))
	f.set(keys(next, old))
	f.command(0, "", "grants", "refresh", "alice")
	f.set(keys(old))
	f.wantOutput(1, "cannot be read were left alone (1)", "grants", "import", backup, "--overwrite")
	f.set(keys(next))
	f.command(0, "", "grants", "refresh", "alice")
}

func TestLaterBackupOfAnApplicationsRecordDoesNotLookNewer(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.plant("reconnected", fresh)
	f.plant("deleted", fresh)
	old := "REDIS_URL=" + f.redis.URL()
	f.set(keys(f.newKey()), "REDIS_URL="+testrig.RealRedis(t).URL())
	f.restore(f.export(0, old), "2 imported")
	f.put("reconnected", f.harvest.Authorize("newer"))
	f.command(0, "", "grants", "delete", "deleted")
	f.restore(f.export(0, old), "0 imported, 2 kept")
	f.pod().me("reconnected").is("newer")
}

// The steps are those of docs/backups.md.
func TestMoveToAnotherRedisLosesNoGrantAndFailsNoRequest(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, quickSweep)
	f.set(keys(f.newKey()))
	old, next := "REDIS_URL="+f.redis.URL(), "REDIS_URL="+testrig.RealRedis(t).URL()
	const notRefreshing = "HARVEST_CLIENT_SECRET="
	users := f.importDue("person", 150)

	var serving sync.RWMutex
	pods := f.pods(2)
	rollOut := func(environ ...string) {
		for i, before := range pods {
			replacement := f.pod(environ...)
			serving.Lock()
			pods[i] = replacement
			serving.Unlock()
			before.terminate()
			before.wantExit(0)
		}
	}
	var moved atomic.Bool
	var traffic sync.WaitGroup
	defer traffic.Wait()
	defer moved.Store(true)
	traffic.Go(func() {
		for i := 0; !moved.Load(); i++ {
			serving.RLock()
			pods[i%2].me(users[i%20]).is(users[i%20])
			serving.RUnlock()
			time.Sleep(20 * time.Millisecond)
		}
	})
	testrig.Eventually(t, "refreshes are under way", func() bool { return f.harvest.TokenCalls() > 5 })

	rollOut(notRefreshing)
	f.set(next)
	f.restore(f.export(0, old), "150 imported")
	late := string(testrig.Must(json.Marshal(f.harvest.Authorize("late"))))
	if f.launch("harvest-proxy", late, []string{old}, "grants", "put", "late").Wait() != 0 {
		t.Fatal("the late grant was not stored")
	}
	rollOut(notRefreshing)
	f.restore(f.export(0, old), "1 imported, 150 kept")
	rollOut()

	moved.Store(true)
	traffic.Wait()
	f.redis.Kill()
	testrig.Eventually(t, "the sweep has finished", func() bool { return f.harvest.TokenCalls() >= len(users) })
	for _, p := range pods {
		p.terminate()
		p.wantExit(0)
	}
	if got := f.refreshAll(0, "active"); got.Refreshed != 151 {
		t.Errorf("got %+v", got)
	}
}

func TestBackupOfUnencryptedGrantsLeavesThemUnencrypted(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.put("alice", f.harvest.Authorize("alice"))
	f.set(keys("none", f.newKey()))
	backup := f.export(0)
	f.redis.Do("FLUSHALL")
	f.restore(backup, "1 imported")
	f.pod(keys()).me("alice").is("alice")
}
