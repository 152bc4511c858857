package testrig

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

// A Redis is a server that a test has started.
type Redis struct {
	// Process is nil for miniredis.
	*Process
	Addr, Port string
	// Client is the test's own connection, as the default user.
	Client *redis.Client

	t    testing.TB
	args []string
}

// AnyRedis starts a redis-server, or miniredis where there is none.
func AnyRedis(t testing.TB) *Redis {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err == nil || os.Getenv("CI") == "true" {
		return RealRedis(t)
	}
	mini := miniredis.RunT(t)
	go func() {
		// miniredis expires keys only when told that time has passed.
		const step = 10 * time.Millisecond
		for tick := time.Tick(step); t.Context().Err() == nil; <-tick {
			mini.FastForward(step)
		}
	}()
	return newRedis(t, mini.Port())
}

// RealRedis starts a redis-server with extra lines of configuration.
func RealRedis(t testing.TB, config ...string) *Redis {
	t.Helper()
	return startRedis(t, append([]string{`save ""`, "repl-diskless-sync-delay 0"}, config...))
}

func startRedis(t testing.TB, config []string, flags ...string) *Redis {
	t.Helper()
	r, dir := newRedis(t, FreePort(t)), t.TempDir()
	file := filepath.Join(dir, "redis.conf")
	config = append([]string{"bind 127.0.0.1", "port " + r.Port, `dir "` + dir + `"`}, config...)
	if err := os.WriteFile(file, []byte(strings.Join(config, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	r.args = append([]string{file}, flags...)
	r.Restart()
	return r
}

func newRedis(t testing.TB, port string) *Redis {
	logging.Disable()
	r := &Redis{t: t, Port: port, Addr: "127.0.0.1:" + port}
	r.Client = r.NewClient()
	return r
}

// NewClient returns one more client, closed at the test's end.
func (r *Redis) NewClient() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: r.Addr, ContextTimeoutEnabled: true, Protocol: 2, DialerRetries: 1})
	// A test may have closed it already.
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

// URL returns the server's address as REDIS_URL.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Restart starts a server that was killed, on the same port and files.
func (r *Redis) Restart() {
	r.t.Helper()
	r.Process = Start(r.t, exec.Command(Need(r.t, "redis-server"), r.args...))
	Eventually(r.t, "Redis answers", func() bool {
		if r.Exited() {
			r.t.Fatalf("redis-server stopped:\n%s", &r.Output)
		}
		err := r.Client.Ping(r.t.Context()).Err()
		return err == nil || redis.HasErrorPrefix(err, "NOAUTH")
	})
}

// Do runs a command that must succeed.
func (r *Redis) Do(words ...string) {
	r.t.Helper()
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	if err := r.Client.Do(r.t.Context(), args...).Err(); err != nil {
		r.t.Fatalf("%s: %v", words[0], err)
	}
}

// Info returns a field of a section of INFO.
func (r *Redis) Info(section, field string) string {
	_, rest, _ := strings.Cut(r.Client.Info(r.t.Context(), section).Val(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}
