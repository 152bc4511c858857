package settings

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/test/testrig"
)

// wantRedisOptions checks the options of each mode's client, given a query for REDIS_URL.
// It finds them by name, since a Cluster's are of another type.
func wantRedisOptions(t *testing.T, query string, want map[string]any) {
	t.Helper()
	address := "redis://127.0.0.1:" + testrig.FreePort(t)
	for mode, url := range map[string]string{
		"standalone": address + "?" + query,
		"sentinel":   address + "?master_name=main&" + query,
		"cluster":    address + "?" + query,
	} {
		client := NewLive(testrig.Must(Load([]string{"REDIS_MODE=" + mode, "REDIS_URL=" + url, "REDIS_PASSWORD=password"}))).NewRedis()
		t.Cleanup(func() { _ = client.Close() })
		var options reflect.Value
		switch client := client.(type) {
		case *redis.Client:
			options = reflect.ValueOf(client.Options()).Elem()
		case *redisconn.FailoverClient:
			options = reflect.ValueOf(client.Options()).Elem()
		case *redis.ClusterClient:
			options = reflect.ValueOf(client.Options()).Elem()
		}
		for name, value := range want {
			if got := options.FieldByName(name).Interface(); got != value {
				t.Errorf("%s: %s is %v, want %v", mode, name, got, value)
			}
		}
		credentials := options.FieldByName("CredentialsProvider").Interface().(func() (string, string))
		if _, password := credentials(); password != "password" {
			t.Errorf("%s: the password is %q", mode, password)
		}
	}
}

var redisDefaults = map[string]any{
	"Protocol":              2,
	"PoolSize":              8 + redisconn.PriorityConnections,
	"PipelinePoolSize":      -1,
	"ReadBufferSize":        4096,
	"WriteBufferSize":       4096,
	"DialerRetries":         1,
	"DialTimeout":           time.Second,
	"ReadTimeout":           time.Second,
	"ContextTimeoutEnabled": true,
	"DisableIdentity":       true,
}

func TestEveryRedisModeHasTheSameDefaults(t *testing.T) {
	wantRedisOptions(t, "", redisDefaults)
}

func TestOptionsInTheRedisURLOverrideTheDefaults(t *testing.T) {
	want := maps.Clone(redisDefaults)
	want["Protocol"] = 3
	want["PoolSize"] = 20 + redisconn.PriorityConnections
	want["DialTimeout"] = 2 * time.Second
	want["ReadTimeout"] = 3 * time.Second
	wantRedisOptions(t, "protocol=3&pool_size=20&dial_timeout=2s&read_timeout=3s", want)
}

func TestACallWithPriorityFindsAConnectionWhenOthersTakeAllOfTheirs(t *testing.T) {
	if testing.Short() {
		t.Skip("a Cluster takes seconds to form")
	}
	server := testrig.RealRedis(t)
	primaries, clusterURL := testrig.Cluster(t)
	for mode, c := range map[string]struct {
		url     string
		servers []*testrig.Redis
	}{"standalone": {server.URL(), []*testrig.Redis{server}}, "cluster": {clusterURL, primaries}} {
		client := NewLive(testrig.Must(Load([]string{"REDIS_MODE=" + mode, "REDIS_URL=" + c.url}))).NewRedis()
		t.Cleanup(func() { _ = client.Close() })
		for range 30 {
			go client.BLPop(t.Context(), time.Minute, "{key}")
		}
		blocked := func() (n int) {
			for _, server := range c.servers {
				n += testrig.Must(strconv.Atoi(server.Info("clients", "blocked_clients")))
			}
			return n
		}
		testrig.Eventually(t, "the ordinary connections are taken", func() bool { return blocked() >= redisPoolSize })

		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		pipe := client.Pipeline()
		ordinary := pipe.Get(ctx, "{key}2")
		_, _ = pipe.Exec(ctx)
		cancel()
		priority := client.Set(redisconn.WithPriority(t.Context()), "{key}2", "saved", 0)
		if priority.Err() != nil || !errors.Is(ordinary.Err(), context.DeadlineExceeded) || blocked() != redisPoolSize {
			t.Errorf("%s: with priority %v, without %v, and %d connections are taken", mode, priority.Err(), ordinary.Err(), blocked())
		}
	}
}
