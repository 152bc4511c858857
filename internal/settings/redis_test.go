package settings

import (
	"maps"
	"reflect"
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
	"PoolSize":              8,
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
	want["PoolSize"] = 20
	want["DialTimeout"] = 2 * time.Second
	want["ReadTimeout"] = 3 * time.Second
	wantRedisOptions(t, "protocol=3&pool_size=20&dial_timeout=2s&read_timeout=3s", want)
}
