//go:build linux

package cluster

import (
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func (f *fixture) secret(key string) string {
	f.t.Helper()
	return string(testrig.Must(base64.StdEncoding.DecodeString(f.field("secret/harvest-proxy", "{.data."+key+"}"))))
}

// rollOutKeys changes the Secret's keys, and waits until every proxy has logged that it has read them.
func (f *fixture) rollOutKeys(keys ...string) {
	f.t.Helper()
	list := strings.Join(keys, ",")
	pods := f.pods("harvest-proxy")
	configured := func(pod string) string {
		log := f.kubectl("logs", pod, "--container=harvest-proxy")
		lines := regexp.MustCompile(`"msg":"encryption keys","configured":"[^"]*"`).FindAllString(log, -1)
		if len(lines) == 0 {
			f.t.Fatalf("%s has not logged its keys", pod)
		}
		return lines[len(lines)-1]
	}
	before := configured(pods[0])
	f.kubectl("patch", "secret", "harvest-proxy", "--patch", fmt.Sprintf(`{"stringData": {"encryption-keys": %q}}`, list))
	for _, pod := range pods {
		f.eventually(pod+" has the new keys", func() bool { return configured(pod) != before })
	}
}

func TestAKeyRotationFailsNoCall(t *testing.T) {
	f := installedFixture(t)
	f.connect("bob", 24*time.Hour)
	f.deploy("web", "")
	pods := f.awaitTraffic("web")
	f.connect("alice", shortLife)
	oldKey := f.secret("encryption-keys")
	newKey := f.cli("keygen")

	f.rollOutKeys(oldKey, newKey)
	f.rollOutKeys(newKey, oldKey)
	f.eventually("rekey lets the old key go", func() bool {
		output, ok := f.try("kubectl", "exec", standalone, "--", "harvest-proxy", "grants", "rekey")
		return ok && strings.Contains(output, "can go")
	})
	f.rollOutKeys(newKey)
	f.harvest.awaitTokenCalls(1)
	f.harvest.awaitCalls(pods...)

	// New pods have never had the old key, and only rekey has written bob's grant since.
	f.restart("web")
	wantText(t, f.run(whoAmI(f.podsOf("web")[0], "bob")...), "bob@example.com")
}

func TestTheManualsStepsRotateRedissPasswordAndFailNoCall(t *testing.T) {
	f := installedFixture(t)
	f.deploy("web", "")
	f.awaitTraffic("web")
	oldPassword := f.secret("redis-password")
	steps := codeBlocks(t, "operating.md", "The password of the bundled Redis", 2)
	redisCLI := func(password string, command ...string) string {
		words := []string{"kubectl", "exec", "harvest-proxy-redis-0", "--", "env", "REDISCLI_AUTH=" + password, "redis-cli"}
		output, _ := f.try(append(words, command...)...)
		return output
	}

	// The first block begins with what both need.
	definitions, _, _ := strings.Cut(steps[0], "new=")
	for _, brokenStep := range []string{"openssl() { false; }\n" + steps[0], definitions + "secret=missing\n" + steps[1]} {
		output, ok := f.try("sh", "-c", brokenStep)
		if ok || f.secret("redis-password") != oldPassword || redisCLI(oldPassword, "PING") != "PONG" {
			t.Fatalf("a step went on after a failure:\n%s", output)
		}
	}

	f.shell(steps[0])
	newPassword := f.secret("redis-password")
	// A pod that starts now has the new password at once.
	f.restart("web")
	f.eventually("Redis's pod has the new password", func() bool {
		return f.kubectl("exec", "harvest-proxy-redis-0", "--", "cat", "/run/secrets/harvest-proxy/redis-password") == newPassword
	})
	f.shell(definitions + steps[1])

	wantText(t, redisCLI(oldPassword, "PING"), "WRONGPASS")
	wantText(t, redisCLI(newPassword, "PING"), "PONG")
	f.harvest.awaitCalls(f.podsOf("web")...)
	f.restart("web")
	f.awaitInstallation()
	f.wantGrantKept("alice")
}
