package redisconn

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
)

// senders are the two ways in which a command passes the Retrier.
var senders = map[string]func(*testing.T, *redis.Client) error{
	"command": func(t *testing.T, client *redis.Client) error { return client.Incr(t.Context(), "n").Err() },
	"pipeline": func(t *testing.T, client *redis.Client) error {
		pipe := client.Pipeline()
		pipe.Incr(t.Context(), "n")
		_, err := pipe.Exec(t.Context())
		return err
	},
}

func TestEachPasswordIsTriedUntilRedisAcceptsOne(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	server.Do("CONFIG", "SET", "requirepass", "right")
	for name, send := range senders {
		server.Do("DEL", "n")
		client := newClient(t, server.Addr, plainDialer(), "wrong", "also wrong", "right")
		if err := send(t, client); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if n := server.Client.Get(t.Context(), "n").Val(); n != "1" {
			t.Errorf("%s: it ran %q times, want once", name, n)
		}

		client = newClient(t, server.Addr, plainDialer(), "wrong", "also wrong")
		if err := send(t, client); err == nil || !credentialsRefused(err) {
			t.Errorf("%s: with only wrong passwords, got %v", name, err)
		}
	}
}

func TestAWriteFollowsAFailoverBehindOneAddress(t *testing.T) {
	t.Parallel()
	for name, send := range senders {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			oldPrimary := testrig.RealRedis(t)
			newPrimary := testrig.RealRedis(t)
			relay := testrig.NewRelay(t, oldPrimary.Addr)
			client := newClient(t, relay.Addr, plainDialer())
			fillPool(t, client, 3)

			oldPrimary.Do("REPLICAOF", "127.0.0.1", newPrimary.Port)
			relay.Point(newPrimary.Addr)
			if err := send(t, client); err != nil {
				t.Fatal(err)
			}
			if n := newPrimary.Client.Get(t.Context(), "n").Val(); n != "1" {
				t.Errorf("the new primary ran it %q times, want once", n)
			}

			// An address that still leads to a replica is not tried for ever.
			err := send(t, newClient(t, oldPrimary.Addr, plainDialer()))
			if !redis.IsReadOnlyError(err) {
				t.Errorf("on the replica, got %v", err)
			}
		})
	}
}

func TestACommandThatMayHaveRunIsNotSentAgain(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	client := newClient(t, server.Addr, plainDialer(), "", "spare")
	err := client.Eval(t.Context(), `redis.call('INCR', KEYS[1]); return redis.error_reply('ERR late')`, []string{"n"}).Err()
	if err == nil || !strings.Contains(err.Error(), "late") {
		t.Fatalf("got %v", err)
	}
	if n := server.Client.Get(t.Context(), "n").Val(); n != "1" {
		t.Errorf("it ran %q times, want once", n)
	}
}
