package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/test/standin"
	"harvest-proxy/internal/test/testrig"
)

// A fleet is a Redis, a stand-in Harvest and the programs run against them. At
// the test's end it searches all their output and answers for every secret.
type fleet struct {
	t       *testing.T
	redis   *testrig.Redis
	harvest *standin.Harvest
	environ []string
	client  *http.Client
	// whoAmI is the dialect's path that names the token's owner.
	whoAmI string
	asked  atomic.Int64

	mu        sync.Mutex
	processes []*testrig.Process
	answers   map[string]bool
	secrets   []string
}

// newFleet makes the test parallel.
func newFleet(t *testing.T, options standin.Options, startRedis func(testing.TB) *testrig.Redis, environ ...string) *fleet {
	t.Helper()
	t.Parallel()
	f := &fleet{t: t, redis: startRedis(t), harvest: standin.Start(options), whoAmI: "/v2/users/me", answers: map[string]bool{}}
	if options.V1 {
		f.whoAmI = "/account/who_am_i"
	}
	if options.Unlimited {
		// Out of reach rather than off, so that pacing goes through the same faults.
		options.Limit = standin.Limit{Count: 1_000_000, Period: time.Second}
	}
	if options.Limit.Count > 0 {
		environ = append([]string{"PROXY_RATE_LIMIT=" + options.Limit.String()}, environ...)
	}
	f.environ = slices.Concat(f.harvest.Environ(), []string{
		"REDIS_URL=" + f.redis.URL(), "PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0", "PROXY_CONNECT_LISTEN=127.0.0.1:0",
		"LOG_LEVEL=debug", "GORACE=atexit_sleep_ms=0",
	}, environ)
	f.client = &http.Client{
		Timeout:       time.Minute,
		Transport:     &http.Transport{MaxIdleConnsPerHost: 100},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	t.Cleanup(func() {
		f.client.CloseIdleConnections()
		f.harvest.Close()
		f.searchOutput()
	})
	return f
}

// unlimited is for a test that makes more calls than Harvest would take.
var unlimited = standin.Options{Unlimited: true}

func realRedis(t testing.TB) *testrig.Redis { return testrig.RealRedis(t) }

func (f *fleet) set(environ ...string) { f.environ = append(f.environ, environ...) }

// secret adds a value to those that no output may hold.
func (f *fleet) secret(value string) string {
	f.secrets = append(f.secrets, value)
	return value
}

var alphanumerics = regexp.MustCompile(`[A-Za-z0-9]{16,}`)

// searchOutput looks for each long run of letters and digits in a secret, which
// no escaping changes, and for the secret in base64 and hex.
func (f *fleet) searchOutput() {
	var all strings.Builder
	for _, p := range f.processes {
		all.WriteString(p.Output.String())
	}
	if output := all.String(); f.t.Failed() || strings.Contains(output, "DATA RACE") {
		lines := slices.DeleteFunc(strings.Split(output, "\n"), func(line string) bool { return strings.Contains(line, `"msg":"request",`) })
		f.t.Errorf("the programs' output ends:\n%s", strings.Join(lines[max(0, len(lines)-60):], "\n"))
	}
	for answer := range f.answers {
		all.WriteString(answer)
	}
	// A set of every stretch that could be a match keeps the search linear.
	const stretch = 16
	seen := map[string]bool{}
	for _, run := range alphanumerics.FindAllString(all.String(), -1) {
		for i := range len(run) - stretch + 1 {
			seen[run[i:i+stretch]] = true
		}
	}
	for _, secret := range append(f.harvest.Secrets(), f.secrets...) {
		forms := alphanumerics.FindAllString(fmt.Sprintf("%s %x %s", secret, secret, base64.StdEncoding.EncodeToString([]byte(secret))), -1)
		if !alphanumerics.MatchString(secret) {
			f.t.Errorf("the secret %q is too short to search for", secret)
		}
		for _, form := range forms {
			if seen[form[:stretch]] {
				f.t.Errorf("a secret shows in the output, as %q", form)
			}
		}
	}
}

func (f *fleet) launch(name, stdin string, environ []string, args ...string) *testrig.Process {
	f.t.Helper()
	cmd := exec.Command(testrig.Program(name), args...)
	cmd.Env, cmd.Stdin = slices.Concat(f.environ, environ), strings.NewReader(stdin)
	return f.start(cmd)
}

func (f *fleet) start(cmd *exec.Cmd) *testrig.Process {
	f.t.Helper()
	p := testrig.Start(f.t, cmd)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.processes = append(f.processes, p)
	return p
}

// command runs harvest-proxy to its end, which must be the exit code want.
func (f *fleet) command(want int, stdin string, args ...string) (output string) {
	f.t.Helper()
	p := f.launch("harvest-proxy", stdin, nil, args...)
	if code := p.Wait(); code != want {
		f.t.Fatalf("%v exited with %d, want %d:\n%s", args, code, want, &p.Output)
	}
	return p.Output.String()
}

// put stores a token response with the command.
func (f *fleet) put(user string, tokens standin.Tokens) standin.Tokens {
	f.t.Helper()
	f.command(0, string(testrig.Must(json.Marshal(tokens))), "grants", "put", user)
	return tokens
}

// A plain is the record that another application writes.
type plain struct {
	AccessToken  string    `json:"access_token,omitempty"`
	RefreshToken string    `json:"refresh_token,omitempty"`
	ExpiresAt    time.Time `json:"expires_at,omitzero"`
	AccountID    string    `json:"account_id,omitempty"`
}

const (
	account = "123456"
	// How long a planted access token has left.
	expired = -time.Minute
	due     = time.Hour
	fresh   = 10 * time.Hour
)

func grantKey(user string) string { return "harvest:grant:{" + user + "}" }

func (f *fleet) plainRecord(user string, left time.Duration) plain {
	tokens := f.harvest.Authorize(user)
	if left < 0 {
		f.harvest.Revoke(tokens.AccessToken)
	}
	return plain{tokens.AccessToken, tokens.RefreshToken, time.Now().Add(left), account}
}

// plant authorizes user, and writes the plain record straight to Redis.
func (f *fleet) plant(user string, left time.Duration) plain {
	f.t.Helper()
	record := f.plainRecord(user, left)
	f.write(user, record)
	return record
}

func (f *fleet) write(user string, record plain) {
	f.t.Helper()
	f.redis.Do("SET", grantKey(user), string(testrig.Must(json.Marshal(record))))
}

func (f *fleet) raw(user string) string {
	return f.redis.Client.Get(f.t.Context(), grantKey(user)).Val()
}

// stored returns the plain fields of an unsealed record; they are empty if there is none.
func (f *fleet) stored(user string) (record plain) {
	_ = json.Unmarshal([]byte(f.raw(user)), &record)
	return record
}

func (f *fleet) marked(user string) bool { return strings.Contains(f.raw(user), "marked_at") }

func (f *fleet) awaitLiveGrant(user string) {
	f.t.Helper()
	testrig.Eventually(f.t, "Redis holds a live refresh token", func() bool {
		return f.harvest.RefreshTokenLives(f.stored(user).RefreshToken) && !f.marked(user)
	})
}

func (f *fleet) wantTokenCalls(want int) {
	f.t.Helper()
	if got := f.harvest.TokenCalls(); got != want {
		f.t.Errorf("Harvest got %d token calls, want %d", got, want)
	}
}
