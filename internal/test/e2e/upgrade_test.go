package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// runIn returns the output of a command that must succeed.
func runIn(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), testrig.Need(t, program), args...)
	cmd.Dir, cmd.Stderr = dir, &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, &complaints)
	}
	return string(out)
}

func TestExportedAPIIsCompatibleWithEachRelease(t *testing.T) {
	runAlone(t)
	for _, name := range []string{"proxy", "tokenstore", "metrics"} {
		current, path := filepath.Join(t.TempDir(), name), "harvest-proxy/"+name
		runIn(t, ".", "apidiff", "-w", current, path)
		for _, commit := range testrig.Releases {
			old := filepath.Join(t.TempDir(), name)
			runIn(t, testrig.Checkout(t, commit), "apidiff", "-w", old, path)
			if breaks := runIn(t, ".", "apidiff", "-incompatible", old, current); breaks != "" {
				t.Errorf("%s breaks programs written for %s:\n%s", name, commit, breaks)
			}
		}
	}
}

func TestPodsOfEachReleaseShareARedisWithNewOnes(t *testing.T) {
	runAlone(t)
	for _, commit := range testrig.Releases {
		dir := t.TempDir()
		runIn(t, testrig.Checkout(t, commit), "go", "build", "-buildvcs=false", withoutSymbols, "-o", dir, "./cmd/harvest-proxy")
		t.Run(commit+" one limit", func(t *testing.T) {
			f := tightFixture(t, fake.Options{})
			f.plant("alice", fresh)
			released := exec.Command(filepath.Join(dir, "harvest-proxy"))
			released.Env = f.environ
			pods := []*pod{f.listening(f.start(released)), f.pod("PROXY_CALLER=web"), f.pod("PROXY_CALLER=job")}
			burst(pods, 18, func(p *pod) { p.me("alice").is("alice") })
			f.wantNoThrottling()
		})
		t.Run(commit+" one breaker", func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep)
			released := exec.Command(filepath.Join(dir, "harvest-proxy"))
			released.Env = f.environ
			// The first release has no breaker, so only the new pod's calls are limited beside it.
			f.shareBreaker(f.listening(f.start(released)), commit != testrig.Releases[0])
		})
		for _, sealed := range []bool{false, true} {
			t.Run(fmt.Sprint(commit, " sealed=", sealed), func(t *testing.T) {
				f := newFixture(t, shortLived, realRedis, quickSweep, "PROXY_CACHE_TTL=0s")
				if sealed {
					f.set(keys(f.newKey()))
				}
				f.upgradeFrom(filepath.Join(dir, "harvest-proxy"))
			})
		}
	}
}

func (f *fixture) upgradeFrom(program string) {
	released := func(stdin string, args ...string) *testrig.Process {
		cmd := exec.Command(program, args...)
		cmd.Env, cmd.Stdin = f.environ, strings.NewReader(stdin)
		return f.start(cmd)
	}
	releasedCommand := func(stdin string, args ...string) string {
		p := released(stdin, args...)
		if p.Wait() != 0 {
			f.t.Fatalf("%v: %s", args, &p.Output)
		}
		return p.Output.String()
	}
	releasedPut := func(user string, tokens fake.Tokens) {
		releasedCommand(string(testrig.Must(json.Marshal(tokens))), "grants", "put", user)
	}
	releasedPut("old", f.harvest.Authorize("old"))
	original := f.put("new", f.harvest.Authorize("new"))
	pods := []*pod{f.listening(released("")), f.pod()}
	serve := func(people map[string]string, refreshes float64) {
		before := []float64{sum(pods[:1], `refreshes_total{result="success"`), sum(pods[1:], `refreshes_total{result="success"`)}
		testrig.Eventually(f.t, "both have refreshed what the other wrote", func() bool {
			for user, person := range people {
				burst(pods, len(pods), func(p *pod) { p.me(user).is(person) })
			}
			return sum(pods[:1], `refreshes_total{result="success"`) >= before[0]+refreshes && sum(pods[1:], `refreshes_total{result="success"`) >= before[1]+refreshes
		})
	}
	serve(map[string]string{"old": "old", "new": "new"}, 2)
	if n := pods[1].metric("write_backs_total"); n > 0 {
		f.t.Errorf("the new pod took %v of the old pod's refreshes for lost writes", n)
	}

	// Each reads all of a status that the other has written, here with a mark.
	dead := f.harvest.Authorize("dead")
	f.harvest.Revoke(dead.RefreshToken)
	f.put("dead", dead)
	f.command(4, "", "grants", "refresh", "dead")
	if then, now := releasedCommand("", "grants", "show", "dead"), f.command(0, "", "grants", "show", "dead"); then != now || !strings.Contains(now, "needs_reauthorization") {
		f.t.Errorf("the release shows\n%sand this build\n%s", then, now)
	}

	// What the old commands do stands, though they know nothing of histories.
	releasedPut("new", f.harvest.Authorize("newer"))
	releasedCommand("", "grants", "delete", "old")
	serve(map[string]string{"new": "newer"}, 1)
	burst(pods, 2, func(p *pod) { p.me("old").wantError(401, "not_connected") })

	pods[0].terminate()
	pods[0].wantExit(0)
	pods[1].me("new").is("newer")
	releasedPut("new", original)
	pods[1].me("new").is("newer")
	pods[1].terminate()
	pods[1].wantExit(0)
	// A return to the release works too.
	releasedCommand("", "grants", "refresh", "new")
	if f.raw("old") != "" {
		f.t.Error("the deleted grant came back")
	}
}
