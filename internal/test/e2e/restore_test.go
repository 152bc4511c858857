package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// rotateAfterSnapshot returns a pod that has only a new key, and that holds alice's refreshed grant and
// bob's unchanged one. restore takes Redis back to when both were under the old key.
func (f *fixture) rotateAfterSnapshot() (p *pod, restore func()) {
	oldKey, newKey := f.newKey(), f.newKey()
	f.set(keys(oldKey))
	for _, user := range []string{"alice", "bob"} {
		f.put(user, f.harvest.Authorize(user))
	}
	restore = rollbacks["snapshot"](f)
	f.set(keys(newKey, oldKey))
	f.command(0, "", "grants", "rekey")
	f.set(keys(newKey))
	f.command(0, "", "grants", "refresh", "alice")
	p = f.settledPod()
	p.me("alice").is("alice")
	p.me("bob").is("bob")
	return p, restore
}

func TestAPodWritesBackOverRecordsThatARestoreHasPutUnderADroppedKey(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, quickSweep, "PROXY_CACHE_TTL=0s")
	p, restore := f.rotateAfterSnapshot()
	restore()
	p.awaitMetric("write_backs_total", 2)
	p.terminate()
	p.wantExit(0)
	for _, user := range []string{"alice", "bob"} {
		f.command(0, "", "grants", "refresh", user)
	}
}

func TestAPodThatStopsRightAfterSuchARestoreWritesBackOrNamesEachUser(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p, restore := f.rotateAfterSnapshot()
	p.Freeze()
	restore()
	p.terminate()
	p.Thaw()
	code := p.Wait()
	_, lastWords, _ := strings.Cut(p.Output.String(), `"msg":"stopped"`)
	for _, user := range []string{"alice", "bob"} {
		named := code == 1 && strings.Contains(lastWords, user)
		writtenBack := f.launch("harvest-proxy", "", nil, "grants", "refresh", user).Wait() == 0
		if named == writtenBack {
			t.Errorf("%s: written back %v, exit code %d, last words %s", user, writtenBack, code, lastWords)
		}
	}
}

// awaitTwoPolls waits until a process has begun two more polls of Redis, and so has finished one. It writes the shared state at each.
func (f *fixture) awaitTwoPolls() {
	for range 2 {
		before := f.redis.Client.Get(f.t.Context(), "harvest:{index}:board").Val()
		testrig.Eventually(f.t, "the shared state is written", func() bool {
			return f.redis.Client.Get(f.t.Context(), "harvest:{index}:board").Val() != before
		})
	}
}

func TestDeletionOfAnIdleUserOutlivesARestore(t *testing.T) {
	t.Parallel()
	for name, startsLater := range map[string]bool{"the pod ran throughout": false, "the pod started after the deletions": true} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, realRedis, quickSweep)
			// These are more than the shared state can name.
			users := make([]string, 18)
			for i := range users {
				users[i] = fmt.Sprint("idle", i)
				f.plant(users[i], fresh)
			}
			p := f.settledPod()
			restore := rollbacks["snapshot"](f)
			for _, user := range users[1:] {
				f.command(0, "", "grants", "delete", user)
			}
			if startsLater {
				p.Kill()
				p = f.pod()
			}
			f.awaitTwoPolls()

			restore()
			p.awaitMetric("write_backs_total", float64(len(users)-1))
			p.AwaitLog("written back")
			for i, user := range users {
				if exists := f.raw(user) != ""; exists != (i == 0) {
					t.Errorf("%s has a grant: %v", user, exists)
				}
			}
		})
	}
}

// waitingJob starts a program under harvest-proxy run that makes one call as alice, and ends when end is called.
func (f *fixture) waitingJob() (end func()) {
	testrig.Need(f.t, "curl")
	endFile := filepath.Join(f.t.TempDir(), "end")
	script := fmt.Sprintf(`curl -sf -o /dev/null "$HARVEST_BASE_URL/users/me" && echo called; until [ -e %s ]; do sleep 0.1; done`, endFile)
	job := f.run("", "sh", "-c", script)
	testrig.Eventually(f.t, "the job has made its call", func() bool { return strings.Contains(job.Output.String(), "called") })
	return func() {
		testrig.Must(0, os.WriteFile(endFile, nil, 0o600))
		if code := job.Wait(); code != 0 {
			f.t.Errorf("the job exited with %d", code)
		}
	}
}

func TestAJobUnderRunWritesBackWhatRedisLosesWhileItRuns(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.plant("alice", expired)
	end := f.waitingJob()
	f.redis.Do("FLUSHALL")
	f.awaitLiveGrant("alice")
	end()
}

func TestAJobUnderRunDoesNotBringADeletedUserBack(t *testing.T) {
	startEarly(t)
	f := newFixture(t, fake.Options{}, realRedis)
	f.plant("alice", expired)
	end := f.waitingJob()
	f.command(0, "", "grants", "delete", "alice")
	f.awaitTwoPolls()
	f.redis.Do("FLUSHALL")
	end()
	f.wantNoTokenInRedis()
}
