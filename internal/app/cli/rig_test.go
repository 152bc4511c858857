package cli

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A rig runs commands in process, against a fake Harvest of its own.
type rig struct {
	t       *testing.T
	harvest *fake.Harvest
	// redis is nil if REDIS_URL is a closed port.
	redis   *testrig.Redis
	environ []string
}

func newRigWithoutRedis(t *testing.T) *rig {
	t.Parallel()
	r := &rig{t: t, harvest: fake.Start(fake.Options{})}
	t.Cleanup(r.harvest.Close)
	r.set(r.harvest.Environ()...)
	r.set("REDIS_URL=redis://127.0.0.1:"+testrig.FreePort(t), "PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0")
	return r
}

func newRig(t *testing.T) *rig {
	r := newRigWithoutRedis(t)
	r.redis = testrig.RealRedis(t)
	r.set("REDIS_URL=" + r.redis.URL())
	return r
}

// set adds variables, which override earlier ones of the same name.
func (r *rig) set(variables ...string) { r.environ = append(r.environ, variables...) }

// A result is how a command ended.
type result struct {
	t              *testing.T
	command        string
	code           int
	stdout, stderr string
}

// run runs a command, whose arguments are separated by spaces.
func (r *rig) run(command string) result { return r.pipe("", command) }

// pipe is run with standard input.
func (r *rig) pipe(stdin, command string) result {
	r.t.Helper()
	return r.runArgs(r.t.Context(), strings.NewReader(stdin), strings.Fields(command)...)
}

// runArgs also fails the test if the command prints a token or the client secret.
func (r *rig) runArgs(ctx context.Context, stdin io.Reader, args ...string) result {
	r.t.Helper()
	var stdout, stderr testrig.Buffer
	code := Run(ctx, app.Process{Args: args, Environ: slices.Clone(r.environ), Stdin: stdin, Stdout: &stdout, Stderr: &stderr})
	res := result{t: r.t, command: strings.Join(args, " "), code: code, stdout: stdout.String(), stderr: stderr.String()}
	for _, secret := range r.harvest.Secrets() {
		if strings.Contains(res.stdout+res.stderr, secret) {
			r.t.Errorf("`%s` has printed a secret", res.command)
		}
	}
	return res
}

// put authorizes user at the fake Harvest, and stores the grant.
func (r *rig) put(user string) fake.Tokens {
	r.t.Helper()
	tokens := r.harvest.Authorize(user)
	r.pipe(string(testrig.Must(json.Marshal(tokens))), "grants put "+user).want(0, user, "")
	return tokens
}

// newKey returns a new entry for PROXY_ENCRYPTION_KEYS.
func (r *rig) newKey() string { return strings.TrimSpace(r.run("keygen").want(0, "", "").stdout) }

// want checks the exit code, and that each stream contains the given text.
func (res result) want(code int, inStdout, inStderr string) result {
	res.t.Helper()
	if res.code != code || !strings.Contains(res.stdout, inStdout) || !strings.Contains(res.stderr, inStderr) {
		res.t.Errorf("`%s`: want exit code %d, %q in stdout and %q in stderr, but got %d\nstdout: %s\nstderr: %s",
			res.command, code, inStdout, inStderr, res.code, res.stdout, res.stderr)
	}
	return res
}

// wantStdout checks the whole of standard output.
func (res result) wantStdout(want string) {
	res.t.Helper()
	if res.stdout != want {
		res.t.Errorf("`%s` printed\n%s\nwant\n%s", res.command, res.stdout, want)
	}
}
