package redisscript

import (
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
)

// wantEachRunOnce uses a script that no server knows yet.
func wantEachRunOnce(t *testing.T, client redis.Cmdable) {
	t.Helper()
	script := redis.NewScript(`return redis.call('INCRBY', KEYS[1], ARGV[1])`)
	var calls []Call
	for i := range 20 {
		calls = append(calls, Call{Keys: []string{fmt.Sprint("key", i)}, Args: []any{i}})
	}
	const failing = 7
	calls[failing].Args = []any{"no number"}
	for i, result := range RunAll(t.Context(), client, script, calls) {
		got, err := result.Int()
		if (err != nil) != (i == failing) || (err == nil && got != i) {
			t.Errorf("call %d gave %d, %v", i, got, err)
		}
	}
}

func TestEachCallRunsOnceAndGetsItsOwnResult(t *testing.T) {
	wantEachRunOnce(t, testrig.AnyRedis(t).Client)
}

func TestEachShardOfAClusterIsGivenTheScript(t *testing.T) {
	if testing.Short() {
		t.Skip("this test starts a Cluster")
	}
	_, url := testrig.Cluster(t)
	client := redis.NewClusterClient(testrig.Must(redis.ParseClusterURL(url)))
	defer func() { _ = client.Close() }()
	wantEachRunOnce(t, client)
}

func TestEveryCallFailsWhileRedisIsDown(t *testing.T) {
	r := testrig.RealRedis(t)
	r.Kill()
	for _, result := range RunAll(t.Context(), r.Client, redis.NewScript("return 1"), make([]Call, 3)) {
		if result.Err() == nil {
			t.Errorf("got %v", result)
		}
	}
}
