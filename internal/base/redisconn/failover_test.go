package redisconn

import (
	"errors"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
)

// startSentinel starts a sentinel that watches primary alone, under the name "main".
func startSentinel(t *testing.T, primary *testrig.Redis, config ...string) *testrig.Redis {
	t.Helper()
	return testrig.Sentinel(t, append(config, "sentinel monitor main 127.0.0.1 "+primary.Port+" 1")...)
}

func newFailoverClient(t *testing.T, options redis.FailoverOptions) *FailoverClient {
	client := NewFailoverClient(&options, plainDialer())
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func hasSubscriber(t *testing.T, sentinel *testrig.Redis) bool {
	return strings.Contains(sentinel.Client.ClientList(t.Context()).Val(), "flags=P")
}

// awaitPrimary waits until the client's commands go to server.
func awaitPrimary(t *testing.T, client *FailoverClient, server *testrig.Redis) {
	t.Helper()
	testrig.Eventually(t, "the client uses the new primary", func() bool {
		info := testrig.Must(client.Info(t.Context(), "server").Result())
		return strings.Contains(info, "tcp_port:"+server.Port+"\r")
	})
}

func TestAnAnnouncedFailoverMovesEveryConnection(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("a failover takes seconds")
	}
	old := testrig.RealRedis(t)
	successor := testrig.Replica(t, old)
	// The sentinel cannot close the old primary's connections, or make it a replica, so only the announcement tells.
	old.Do("ACL", "SETUSER", "default", "-client|kill", "-slaveof", "-replicaof")
	sentinel := startSentinel(t, old)
	client := newFailoverClient(t, redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{sentinel.Addr}})
	fillPool(t, client.Client, 8)
	inUse := client.Conn()
	defer func() { _ = inUse.Close() }()
	testrig.Must(inUse.Ping(t.Context()).Result())

	testrig.Eventually(t, "the failover starts", func() bool {
		return sentinel.Client.Do(t.Context(), "SENTINEL", "FAILOVER", "main").Err() == nil
	})
	awaitPrimary(t, client, successor)
	// This may fail, or go to the new primary.
	_ = inUse.Set(t.Context(), "key", "value", 0).Err()
	if old.Client.Exists(t.Context(), "key").Val() != 0 {
		t.Error("a connection that was in use wrote to the old primary")
	}
}

func TestAFailoverIsFollowedAfterTheSentinelInUseHasGoneSilent(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("the silence takes seconds to notice")
	}
	old := testrig.RealRedis(t)
	successor := testrig.RealRedis(t)
	first := startSentinel(t, old)
	inUse := testrig.NewRelay(t, first.Addr)
	spare := testrig.NewRelay(t, silentAddress(t))
	client := newFailoverClient(t, redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{inUse.Addr, spare.Addr}})
	awaitPrimary(t, client, old)
	testrig.Eventually(t, "the client subscribes", func() bool { return hasSubscriber(t, first) })

	second := startSentinel(t, successor)
	inUse.Point(silentAddress(t))
	inUse.Sever()
	spare.Point(second.Addr)
	awaitPrimary(t, client, successor)
	testrig.Eventually(t, "the client subscribes again", func() bool { return hasSubscriber(t, second) })
}

func TestClosingTheClientEndsItsSubscription(t *testing.T) {
	t.Parallel()
	primary := testrig.RealRedis(t)
	sentinel := startSentinel(t, primary)
	client := newFailoverClient(t, redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{sentinel.Addr}})
	awaitPrimary(t, client, primary)
	testrig.Eventually(t, "the client subscribes", func() bool { return hasSubscriber(t, sentinel) })
	_ = client.Close()
	testrig.Eventually(t, "only the test is connected", func() bool { return sentinel.Info("clients", "connected_clients") == "1" })
}

func TestSentinelsHaveTheirOwnLoginAndTheirRefusalsAreExplained(t *testing.T) {
	t.Parallel()
	sentinel := startSentinel(t, testrig.RealRedis(t), "requirepass right")
	for _, test := range []struct{ name, password, want string }{
		{name: "main", password: "right"},
		{name: "main", password: "wrong", want: "refuses the password"},
		{name: "misspelt", password: "right", want: "No sentinel names a primary"},
	} {
		client := newFailoverClient(t, redis.FailoverOptions{
			MasterName:       test.name,
			SentinelAddrs:    []string{sentinel.Addr},
			SentinelPassword: test.password,
			DialerRetries:    1,
		})
		err := client.Get(t.Context(), "absent").Err()
		looksAbsent := errors.Is(err, redis.Nil)
		if looksAbsent != (test.want == "") || !strings.Contains(Explain(err).Message, test.want) {
			t.Errorf("%s with the %s password: got %v", test.name, test.password, err)
		}
	}
}
