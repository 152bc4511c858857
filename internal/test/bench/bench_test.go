//go:build linux

package bench

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"harvest-proxy/internal/test/testrig"
)

var program = flag.String("program", "", "another build of harvest-proxy to measure, such as a release")

// A bench is one benchmark's run. What it measures has one core, and everything else another.
type bench struct {
	testing.TB
	scale
	core   string
	client *http.Client
	// program is the build that its pods run.
	program string
}

func newBench(t testing.TB, s scale) *bench {
	taskset := testrig.Need(t, "taskset")
	// The build should have every core.
	testrig.Program("harvest-proxy")
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		t.Fatal(err)
	}
	var cores []string
	for core := 0; len(cores) < allowed.Count(); core++ {
		if allowed.IsSet(core) {
			cores = append(cores, strconv.Itoa(core))
		}
	}
	if len(cores) < 2 && s.judged {
		t.Fatal("the benchmarks need two cores")
	}
	// It fails, harmlessly, for a thread that has just ended.
	pin := func(cores ...string) {
		_ = exec.Command(taskset, "-apc", strings.Join(cores, ","), strconv.Itoa(os.Getpid())).Run()
	}
	pin(cores[len(cores)-1])
	b := &bench{
		TB:      t,
		scale:   s,
		core:    cores[0],
		client:  &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 128, DisableCompression: true}},
		program: cmp.Or(*program, testrig.Program("harvest-proxy")),
	}
	t.Cleanup(func() {
		b.client.CloseIdleConnections()
		pin(cores...)
	})
	return b
}

// A subject is a proxy under test.
type subject struct {
	*testrig.Process
	name     string
	url, ops string
}

func (b *bench) start(environ []string, command ...string) *testrig.Process {
	cmd := exec.Command("taskset", append([]string{"-c", b.core}, command...)...)
	cmd.Env = environ
	return testrig.Start(b, cmd)
}

// deployment returns the settings of a new Redis in which grants are encrypted, and then the given ones.
func (b *bench) deployment(environ ...string) (*testrig.Redis, []string) {
	redis, key := testrig.RealRedis(b), make([]byte, 32)
	rand.Read(key)
	nowhere := "http://127.0.0.1:" + testrig.FreePort(b)
	return redis, append([]string{
		"REDIS_URL=" + redis.URL(), "PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0",
		"HARVEST_UPSTREAM_URL=" + nowhere, "HARVEST_AUTH_URL=" + nowhere, "HARVEST_CLIENT_ID=id", "HARVEST_CLIENT_SECRET=secret",
		"PROXY_ENCRYPTION_KEYS=" + base64.StdEncoding.EncodeToString(key),
	}, environ...)
}

func (b *bench) pod(name string, environ []string) *subject {
	p := b.start(environ, b.program)
	return &subject{p, name, p.PortURL("proxy"), p.PortURL("ops")}
}

func (b *bench) command(environ []string, stdin string, args ...string) {
	cmd := exec.Command(testrig.Program("harvest-proxy"), args...)
	cmd.Env, cmd.Stdin = environ, strings.NewReader(stdin)
	if p := testrig.Start(b, cmd); p.Wait() != 0 {
		b.Fatalf("%v: %s", args, &p.Output)
	}
}

// connect stores grants for n users, with tokens from issue that have life left.
func (b *bench) connect(environ []string, prefix string, n int, life time.Duration, issue func(user string) (access, refresh string)) (users []string) {
	var file strings.Builder
	fmt.Fprintln(&file, "user,access_token,refresh_token,expires_at,account_id")
	for i := range n {
		users = append(users, fmt.Sprint(prefix, i))
		access, refresh := issue(users[i])
		fmt.Fprintf(&file, "%s,%s,%s,%d,123456\n", users[i], access, refresh, time.Now().Add(life).Unix())
	}
	b.command(environ, file.String(), "grants", "import", "-")
	return users
}

// lasting is the life of a token that is not refreshed during a run.
const lasting = 14 * 24 * time.Hour

// madeUp issues tokens as long as Harvest's, for an upstream that takes any.
func madeUp(string) (access, refresh string) {
	token := func() string { return rand.Text() + rand.Text() + rand.Text() + rand.Text() }
	return token(), token()
}

var requests atomic.Int64

// distinct makes a URL that no other request has, so that the proxy cannot merge it with one.
func distinct(url string) string { return fmt.Sprint(url, "?n=", requests.Add(1)) }

// get reads an answer to its end. The status is 0 if the request failed.
func (b *bench) get(url string, body io.Writer) (status int, header http.Header) {
	res, err := b.client.Get(url)
	if err != nil {
		return 0, nil
	}
	defer res.Body.Close()
	if _, err := io.Copy(body, res.Body); err != nil {
		return 0, nil
	}
	return res.StatusCode, res.Header
}

func (b *bench) mustGet(url string) {
	if status, _ := b.get(url, io.Discard); status != http.StatusOK {
		b.Errorf("%s gave %d", url, status)
	}
}

func (b *bench) metric(s *subject, name string) float64 {
	var page strings.Builder
	if status, _ := b.get(s.ops+"/metrics", &page); status != http.StatusOK {
		b.Fatalf("/metrics gave %d", status)
	}
	return testrig.Sum(page.String(), name)
}
