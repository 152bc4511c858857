package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// fingerprint computes a key's fingerprint as docs/security.md says.
func fingerprint(key string) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte("harvest-proxy key "+key)))[:8]
}

func TestAProcessThatLacksTheKeyChangesNoGrant(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_ADMIN_TOKEN="+adminToken)
	right := keys(f.newKey())
	f.set(right)
	original := f.put("alice", f.harvest.Authorize("alice"))
	f.command(0, "", "grants", "refresh", "alice")
	before := f.raw("alice")
	response := string(testrig.Must(json.Marshal(original)))

	for _, wrong := range []string{keys(), keys(f.newKey())} {
		f.set(wrong)
		p := f.pod()
		for _, user := range []string{"alice", "new"} {
			table := "user,refresh_token\n" + user + "," + original.RefreshToken + "\n"
			for _, out := range []string{
				f.command(1, table, "grants", "import", "-"),
				f.command(1, table, "grants", "import", "-", "--overwrite"),
				f.command(1, response, "grants", "put", user),
				p.admin("PUT", "/"+user, response).wantError(500, "grant_unreadable").body,
			} {
				if !strings.Contains(out, "Add the missing key to PROXY_ENCRYPTION_KEYS") {
					t.Errorf("got %s", out)
				}
			}
		}
	}
	if f.raw("alice") != before || f.raw("new") != "" {
		t.Error("a record was written")
	}
	// Pods that have the wrong key do not stop a process that has the right one.
	f.set(right)
	f.command(0, "", "grants", "refresh", "alice")
	f.put("new", f.harvest.Authorize("new"))
}

func (f *fixture) awaitKeyReports(n int64) {
	testrig.Eventually(f.t, "the pods have reported their keys", func() bool {
		return f.redis.Client.ZCard(f.t.Context(), "harvest:{index}:keys").Val() == n
	})
}

func TestTheFirstImportNeedsTheKeyOfTheRunningPods(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	key := f.newKey()
	f.pod(keys(key))
	f.awaitKeyReports(1)
	const table = "user,access_token\nalice,token\n"
	if out := f.command(1, table, "grants", "import", "-"); !strings.Contains(out, fingerprint(key)) || f.raw("alice") != "" {
		t.Errorf("got %s", out)
	}
}

func TestPeopleCanReconnectOnlyOnceAKeyIsReallyLost(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.set(keys(f.newKey()))
	for _, user := range []string{"bob", "other"} {
		f.put(user, f.harvest.Authorize(user))
	}
	holder := f.pod()
	f.set(keys(f.newKey()))
	p, _ := f.ingress()
	f.awaitKeyReports(3)
	before := f.raw("bob")
	link := f.link("bob")
	v := f.visitor()
	v.get(v.consent(link, "allow")).want(503, "not possible just now")
	if f.raw("bob") != before {
		t.Error("the record was replaced while a pod had its key")
	}

	holder.terminate()
	holder.wantExit(0)
	v.get(v.consent(link, "allow")).want(200, "Connected")
	p.me("bob").want(200, "")
	f.command(0, "", "grants", "delete", "other")
}

func TestRekeyGivesNoAllClearUntilAChangedSecretHasArrivedEverywhere(t *testing.T) {
	if testing.Short() {
		t.Skip("a pod takes five seconds to read a changed file")
	}
	f := newFixture(t, fake.Options{}, realRedis)
	oldKey := f.newKey()
	newKey := f.newKey()
	oldName := fingerprint(oldKey)
	newName := fingerprint(newKey)
	file := testrig.File(t, oldKey+","+newKey)
	p := f.pod("PROXY_ENCRYPTION_KEYS_FILE=" + file)
	p.AwaitLog(`"msg":"encryption keys","configured":"` + oldName + "," + newName + `"`)
	f.awaitKeyReports(1)
	f.set(keys(oldKey, newKey))
	f.put("alice", f.harvest.Authorize("alice"))
	before := f.raw("alice")
	wantNoAllClear := func(exit int, text string) {
		t.Helper()
		out := f.command(exit, "", "grants", "rekey")
		allClear := strings.Contains(out, "0 rewritten") || strings.Contains(out, "can go")
		if allClear || !strings.Contains(out, text) || f.raw("alice") != before {
			t.Errorf("rekey printed %s, want %q", out, text)
		}
	}

	// The change has reached nobody, then only the command, and then only the pod.
	wantNoAllClear(0, "key "+newName+" has never been seen in use")
	f.set(keys(newKey, oldKey))
	wantNoAllClear(1, "key "+oldName+" is still needed")
	f.wantOutput(0, "another first key than "+newName, "doctor")
	rewrite(t, file, newKey+","+oldKey)
	p.AwaitLog(`"msg":"encryption keys","configured":"` + newName + "," + oldName + `"`)
	testrig.Eventually(t, "the pod has reported the change", func() bool {
		return strings.Contains(f.command(0, "", "doctor"), "have "+newName+" first")
	})
	f.set(keys(oldKey, newKey))
	wantNoAllClear(1, "key "+newName+" is still needed")

	f.set(keys(newKey, oldKey))
	f.wantOutput(0, "key "+oldName+" can go", "grants", "rekey")
	f.set(keys(newKey))
	f.command(0, "", "grants", "refresh", "alice")
}

func TestARefreshWithAnotherKeyLeavesAnUnencryptedGrantAlone(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.set(keys(f.newKey()))
	f.put("alice", f.harvest.Authorize("alice"))
	f.plant("plain", fresh)
	f.set(keys(f.newKey()))
	f.wantOutput(1, "Add the missing key", "grants", "refresh", "plain")
	f.wantTokenCalls(0)
}
