package keyuse

import (
	"bytes"
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/test/testrig"
)

// leastACL is the one in docs/redis.md, without the commands that a pod can do without, and with PING for the test.
const leastACL = "user default on nopass ~harvest:* -@all +ping +get +set +del +scan +pttl +pexpire +eval +evalsha +time " +
	"+zadd +zrem +zcard +zcount +zrank +zscore +zscan +zrange +zrangebyscore " +
	"+zremrangebyrank +zremrangebyscore +sadd +srem +scard"

func keySet(keys ...grant.KeyFingerprint) grant.KeySet {
	return grant.KeySet{Encrypts: keys[0], Decrypts: keys}
}

func TestAReportFollowsThePodsKeysAndEndsWithThePod(t *testing.T) {
	db := redisdb.New(redisdb.Config{Redis: testrig.RealRedis(t, leastACL).Client, Prefix: "harvest:"})
	inspector := testrig.Must(NewInspector(db, [][]byte{bytes.Repeat([]byte{1}, 32)}))
	awaitKeys := func(want string) {
		testrig.Eventually(t, "the only report has "+want, func() bool {
			pods := testrig.Must(inspector.Pods(t.Context()))
			return len(pods) == 1 && pods[0].Keys.String() == want
		})
	}
	reporter := NewReporter(db, keySet("old", "new"), slog.New(slog.DiscardHandler))
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	stopped := make(chan struct{})
	go func() {
		reporter.Run(ctx)
		close(stopped)
	}()
	awaitKeys("old,new")
	reporter.SetKeys(keySet("new", "old"))
	awaitKeys("new,old")
	stop()
	<-stopped

	usage := testrig.Must(inspector.Usage(t.Context()))
	if len(usage.Pods) != 0 || usage.NeverUsed("old") || !usage.NeverUsed("next") {
		t.Errorf("got %+v", usage)
	}
}

func TestTheReportOfAKilledPodExpires(t *testing.T) {
	db := redisdb.New(redisdb.Config{Redis: testrig.RealRedis(t).Client})
	testrig.Must(0, db.ReplaceKeyReport(t.Context(), "", `{"name":"killed","keys":{"encrypts":"old"}}`, time.Second))
	testrig.Must(0, db.ReplaceKeyReport(t.Context(), "", `{"name":"alive","keys":{"encrypts":"new"}}`, time.Hour))
	testrig.Must(0, db.ReplaceKeyReport(t.Context(), "", `not JSON`, time.Hour))
	testrig.Eventually(t, "only the live pod is left", func() bool {
		return testrig.Must(readPods(t.Context(), db)).String() == "alive has new"
	})
}

func TestNoKeyCanGoWhileAnythingMayNeedIt(t *testing.T) {
	keys := keySet("new", "old")
	for want, usage := range map[string]Usage{
		"could not be read":               {Keys: keys, Survey: Survey{Unreadable: 1}},
		"web has old,new":                 {Keys: keys, Pods: Pods{{Name: "web", Keys: keySet("old", "new")}}},
		"still encrypts with the key old": {Keys: keys, Survey: Survey{ByKey: map[grant.KeyFingerprint]int{"old": 1}}},
	} {
		if err := usage.Obstacle(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	done := Usage{Keys: keys, Pods: Pods{{Keys: keys}}, Survey: Survey{ByKey: map[grant.KeyFingerprint]int{"new": 1}}}
	if err := done.Obstacle(); err != nil {
		t.Error(err)
	}
}
