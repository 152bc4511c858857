package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A fixture is a Redis, a fake Harvest and the programs run against them. At
// the test's end it searches all their output and responses for every secret.
type fixture struct {
	t       *testing.T
	redis   *testrig.Redis
	harvest *fake.Harvest
	environ []string
	client  *http.Client
	// whoAmI is the API version's path that names the token's owner.
	whoAmI string
	asked  atomic.Int64

	mu        sync.Mutex
	processes []*testrig.Process
	responses map[string]bool
	secrets   []string
}

// newFixture makes the test parallel, unless it has called runAlone.
func newFixture(t *testing.T, options fake.Options, startRedis func(testing.TB) *testrig.Redis, environ ...string) *fixture {
	t.Helper()
	parallel(t)
	takeSlot(t)
	f := &fixture{t: t, redis: startRedis(t), harvest: fake.Start(options), whoAmI: "/v2/users/me", responses: map[string]bool{}}
	if options.V1 {
		f.whoAmI = "/account/who_am_i"
	}
	if options.Unlimited {
		// Out of reach rather than off, so that pacing goes through the same faults.
		options.Limit = fake.Limit{Count: 1_000_000, Period: time.Second}
	}
	if options.Limit.Count > 0 {
		environ = append([]string{"PROXY_RATE_LIMIT=" + options.Limit.String()}, environ...)
	}
	f.environ = slices.Concat(f.harvest.Environ(), []string{
		"REDIS_URL=" + f.redis.URL(), "PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0", "PROXY_CONNECT_LISTEN=127.0.0.1:0",
		"LOG_LEVEL=debug", "GORACE=atexit_sleep_ms=0", "GOGC=400",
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
var unlimited = fake.Options{Unlimited: true}

func realRedis(t testing.TB) *testrig.Redis { return testrig.RealRedis(t) }

func (f *fixture) set(environ ...string) { f.environ = append(f.environ, environ...) }

// secret adds a value to those that no output may hold.
func (f *fixture) secret(value string) string {
	f.secrets = append(f.secrets, value)
	return value
}

// stretch is how many letters and digits in a row identify a secret.
const stretch = 16

// longRuns returns each run of letters and digits that is at least a stretch long. A regular expression is too slow for this.
func longRuns(text string) (runs []string) {
	isOther := func(r rune) bool { return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') }
	for run := range strings.FieldsFuncSeq(text, isOther) {
		if len(run) >= stretch {
			runs = append(runs, run)
		}
	}
	return runs
}

// searchOutput looks for each long run of letters and digits in a secret, which
// no escaping changes, and for the secret in base64 and hex.
func (f *fixture) searchOutput() {
	var all strings.Builder
	for _, p := range f.processes {
		all.WriteString(p.Output.String())
	}
	if output := all.String(); f.t.Failed() || strings.Contains(output, "DATA RACE") {
		lines := slices.DeleteFunc(strings.Split(output, "\n"), func(line string) bool { return strings.Contains(line, `"msg":"request",`) })
		f.t.Errorf("the programs' output ends:\n%s", strings.Join(lines[max(0, len(lines)-60):], "\n"))
	}
	for response := range f.responses {
		all.WriteString(response)
	}
	// A set of every stretch that could be a match keeps the search linear.
	seen := map[string]bool{}
	for _, run := range longRuns(all.String()) {
		for i := range len(run) - stretch + 1 {
			seen[run[i:i+stretch]] = true
		}
	}
	for _, secret := range append(f.harvest.Secrets(), f.secrets...) {
		forms := longRuns(fmt.Sprintf("%s %x %s", secret, secret, base64.StdEncoding.EncodeToString([]byte(secret))))
		if len(longRuns(secret)) == 0 {
			f.t.Errorf("the secret %q is too short to search for", secret)
		}
		for _, form := range forms {
			if seen[form[:stretch]] {
				f.t.Errorf("a secret shows in the output, as %q", form)
			}
		}
	}
}

func (f *fixture) launch(name, stdin string, environ []string, args ...string) *testrig.Process {
	f.t.Helper()
	cmd := exec.Command(testrig.Program(name), args...)
	cmd.Env, cmd.Stdin = slices.Concat(f.environ, environ), strings.NewReader(stdin)
	return f.start(cmd)
}

func (f *fixture) start(cmd *exec.Cmd) *testrig.Process {
	f.t.Helper()
	p := testrig.Start(f.t, cmd)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.processes = append(f.processes, p)
	return p
}

// command runs harvest-proxy to its end, which must be the exit code want.
func (f *fixture) command(want int, stdin string, args ...string) (output string) {
	f.t.Helper()
	p := f.launch("harvest-proxy", stdin, nil, args...)
	if code := p.Wait(); code != want {
		f.t.Fatalf("%v exited with %d, want %d:\n%s", args, code, want, &p.Output)
	}
	return p.Output.String()
}

// put stores a token response with the command.
func (f *fixture) put(user string, tokens fake.Tokens) fake.Tokens {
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

func (f *fixture) plainRecord(user string, left time.Duration) plain {
	tokens := f.harvest.Authorize(user)
	if left < 0 {
		f.harvest.Revoke(tokens.AccessToken)
	}
	return plain{tokens.AccessToken, tokens.RefreshToken, time.Now().Add(left), account}
}

// plant authorizes user, and writes the plain record straight to Redis.
func (f *fixture) plant(user string, left time.Duration) plain {
	f.t.Helper()
	record := f.plainRecord(user, left)
	f.write(user, record)
	return record
}

func (f *fixture) write(user string, record plain) {
	f.t.Helper()
	f.redis.Do("SET", grantKey(user), string(testrig.Must(json.Marshal(record))))
}

func (f *fixture) raw(user string) string {
	return f.redis.Client.Get(f.t.Context(), grantKey(user)).Val()
}

// stored returns the plain fields of an unsealed record; they are empty if there is none.
func (f *fixture) stored(user string) (record plain) {
	_ = json.Unmarshal([]byte(f.raw(user)), &record)
	return record
}

func (f *fixture) marked(user string) bool { return strings.Contains(f.raw(user), "marked_at") }

func (f *fixture) awaitLiveGrant(user string) {
	f.t.Helper()
	testrig.Eventually(f.t, "Redis holds a live refresh token", func() bool {
		return f.harvest.RefreshTokenLives(f.stored(user).RefreshToken) && !f.marked(user)
	})
}

func (f *fixture) wantTokenCalls(want int) {
	f.t.Helper()
	if got := f.harvest.TokenCalls(); got != want {
		f.t.Errorf("Harvest got %d token calls, want %d", got, want)
	}
}
