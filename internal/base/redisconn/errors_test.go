package redisconn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

func wantAdvice(t *testing.T, err error, advice string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one with the advice %q", advice)
	}
	explained := Explain(err)
	if explained.Code != problem.StoreUnavailable || explained.RetryAfter != time.Second {
		t.Errorf("%v: got the code %s and a wait of %v", err, explained.Code, explained.RetryAfter)
	}
	if !strings.Contains(explained.Message, advice) {
		t.Errorf("%v: got %q, want %q in it", err, explained.Message, advice)
	}
}

func TestARefusalOfRedisIsExplainedInAndOutsideAScript(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	for _, row := range []struct{ cause, cure, advice string }{
		{"CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "out of memory"},
		{"CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "min-replicas-to-write"},
		{"ACL SETUSER default -set", "ACL SETUSER default +set", "ACL denies"},
	} {
		server.Do(strings.Fields(row.cause)...)
		wantAdvice(t, server.Client.Set(t.Context(), "key", "value", 0).Err(), row.advice)
		script := `return redis.call('SET', KEYS[1], 'value')`
		wantAdvice(t, server.Client.Eval(t.Context(), script, []string{"key"}).Err(), row.advice)
		server.Do(strings.Fields(row.cure)...)
	}
	wantAdvice(t, server.Client.Do(t.Context(), "SELECT", "9999").Err(), "no database of that number")
	wantAdvice(t, server.Client.Do(t.Context(), "CLUSTER", "SLOTS").Err(), "is no Cluster")
	wantAdvice(t, server.Client.Do(t.Context(), "GET").Err(), "harvest-proxy doctor")

	server.Do("CONFIG", "SET", "requirepass", "password")
	wantAdvice(t, server.NewClient().Ping(t.Context()).Err(), "REDIS_PASSWORD")
	server.Kill()
	wantAdvice(t, newClient(t, server.Addr, plainDialer()).Ping(t.Context()).Err(), "nothing listens")
}

func TestOtherFailuresAreExplained(t *testing.T) {
	for advice, err := range map[string]error{
		// The first cause that matches counts, though this text also has "refused" and "NOPERM".
		"REDIS_WAIT_REPLICAS=0": fmt.Errorf("%w: NOPERM", ErrWaitRefused),
		"Add replicas":          fmt.Errorf("%w: 0 of 1", ErrTooFewReplicas),
		"Cluster is down":       errUncovered,
		"does not resolve":      errors.New("dial tcp: lookup redis: no such host"),
		"closed the connection": io.EOF,
		"is not answering":      context.DeadlineExceeded,
	} {
		wantAdvice(t, err, advice)
	}
}

func TestAnExplanationLeavesOutWhatRedisQuotes(t *testing.T) {
	t.Parallel()
	err := testrig.RealRedis(t).Client.Do(t.Context(), "NOSUCHCOMMAND", "WRONGPASS-the-token").Err()
	if !strings.Contains(err.Error(), "the-token") {
		t.Fatalf("Redis did not quote the argument: %v", err)
	}
	wantAdvice(t, err, "lacks a command")
	if text := Explain(err).Error(); strings.Contains(text, "the-token") {
		t.Errorf("the explanation shows the argument: %s", text)
	}
}
