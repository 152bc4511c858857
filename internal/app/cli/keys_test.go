package cli

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

func TestAKeyThatIsMissingForOneLateRowStopsTheWholeImport(t *testing.T) {
	r := newRig(t)
	oldKey := "PROXY_ENCRYPTION_KEYS=" + r.newKey()
	r.set(oldKey)
	var table strings.Builder
	table.WriteString("user,access_token\n")
	for i := range importBatchSize {
		fmt.Fprintf(&table, "user%d,token%d\n", i, i)
	}
	table.WriteString("late,token\n")
	r.pipe(table.String(), "grants import -").want(0, "", "")
	backup := r.run("grants export").stdout
	r.redis.Do("FLUSHALL")
	r.put("alice")
	r.set(strings.Replace(oldKey, "=", "="+r.newKey()+",", 1))
	r.put("late")

	r.set(oldKey)
	before := r.redis.Client.DBSize(t.Context()).Val()
	for _, file := range []string{table.String(), backup} {
		r.pipe(file, "grants import --overwrite -").want(exitFailed, "", "nothing was imported").want(exitFailed, "", "late: ")
	}
	if added := r.redis.Client.DBSize(t.Context()).Val() - before; added != 0 {
		t.Errorf("%d keys were written", added)
	}
}

func TestRekeyLetsNoKeyGoThatMayBeTheNewOne(t *testing.T) {
	r := newRig(t)
	first := "PROXY_ENCRYPTION_KEYS=" + r.newKey()
	r.set(first)
	r.put("alice")
	r.run("grants rekey").want(0, "0 rewritten", "This is the only key here")

	r.set(first + "," + r.newKey())
	staged := r.run("grants rekey").want(0, "", "Drop no key yet")
	staged.wantStdout("")
	if strings.Contains(staged.stderr, "can go") {
		t.Errorf("got %s", staged.stderr)
	}
	fingerprints := regexp.MustCompile(`fingerprint: (\w{8}),(\w{8})\n`).FindStringSubmatch(staged.stderr)
	r.run("grants rekey --to "+fingerprints[2]).want(exitFailed, "", "the first key is "+fingerprints[1]).wantStdout("")
	r.run("grants rekey --to "+fingerprints[1]).want(0, "0 rewritten, 0 unreadable", "key "+fingerprints[2]+" can go")
}
