package cli

import (
	"context"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

func TestAMistakeOnTheCommandLineExitsWith2AndSaysWhatWasMeant(t *testing.T) {
	r := newRigWithoutRedis(t)
	for command, want := range map[string]string{
		"docter":                              "did you mean `harvest-proxy doctor`?",
		"grants lsit":                         "did you mean `harvest-proxy grants list`?",
		"grants rm alice":                     "did you mean `harvest-proxy grants delete`?",
		"rekey":                               "did you mean `harvest-proxy grants rekey`?",
		"grants doctor":                       "did you mean `harvest-proxy doctor`?",
		"grant list --json":                   "did you mean `harvest-proxy grants`?",
		"xylophone":                           "unknown command \"xylophone\"\nSee `harvest-proxy --help`.",
		"grants list --jsn":                   "did you mean --json?\nSee `harvest-proxy grants list --help`.",
		"grants list --xylophone":             "unknown flag: --xylophone\n",
		"grants list --state=":                "the state must be",
		"grants show":                         "USER is missing",
		"grants import":                       "FILE is missing",
		"grants refresh":                      "USER is missing",
		"grants refresh alice bob":            "too many arguments",
		"grants refresh alice --state active": "too many arguments",
		"run":                                 "PROGRAM is missing",
		"run --user= true":                    "--user must be",
		// runArgs checks that the token is not echoed.
		"grants put alice " + r.harvest.PersonalToken("alice"): "too many arguments",
	} {
		r.run(command).want(exitUsage, "", want).wantStdout("")
	}
}

func TestBadSettingsExitWith2AndAreNamed(t *testing.T) {
	r := newRigWithoutRedis(t)
	r.set("LOG_LEVEL=loud")
	for _, command := range []string{"", "serve", "grants list", "usage", "run true"} {
		r.run(command).want(exitUsage, "", "LOG_LEVEL: must be").wantStdout("")
	}
	r.run("doctor").want(exitUsage, "LOG_LEVEL cannot be used", "")
	r.run("doctor --json").want(exitUsage, `"check":"settings"`, "")
}

func TestHelpVersionAndKeygenNeedNoSettings(t *testing.T) {
	r := newRigWithoutRedis(t)
	r.set("LOG_LEVEL=loud")
	r.run("--help").want(0, "Exit codes:", "")
	r.run("grants").want(0, "Available Commands:", "")
	r.run("version").want(0, "", "").wantStdout("harvest-proxy " + app.Version() + "\n")

	page := r.run("help settings").want(0, "HARVEST_CLIENT_SECRET *", "")
	for _, setting := range settings.All() {
		page.want(0, setting.Name, "")
	}

	key := r.newKey()
	if len(testrig.Must(base64.StdEncoding.DecodeString(key))) != 32 || key == r.newKey() {
		t.Errorf("%q is not a new key of 32 bytes", key)
	}
}

func TestWithoutRedisACommandExitsWith1AndPrintsNoResult(t *testing.T) {
	for _, command := range []string{"grants show alice", "grants list --json", "grants refresh --state active", "usage"} {
		t.Run(command, func(t *testing.T) {
			newRigWithoutRedis(t).run(command).want(exitFailed, "", "harvest-proxy: ").wantStdout("")
		})
	}
}

func TestAnInterruptEndsAWaitForInput(t *testing.T) {
	r := newRig(t)
	for _, command := range []string{"grants put alice", "grants import -"} {
		ctx, interrupt := context.WithCancel(t.Context())
		stdin, keyboard := io.Pipe()
		go func() {
			// The write returns once the command is reading.
			_, _ = io.WriteString(keyboard, "{")
			interrupt()
		}()
		r.runArgs(ctx, stdin, strings.Fields(command)...).want(exitFailed, "", "interrupted before it had finished")
		_ = keyboard.Close()
	}
}

func TestServeAddsTokensUntilItIsStoppedAndUsageThenShowsTheCall(t *testing.T) {
	r := newRig(t)
	r.put("alice")
	r.run("usage").want(0, "No calls were made", "")

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var log testrig.Buffer
	exited := make(chan int, 1)
	p := app.Process{Environ: append([]string{"PROXY_CALLER=payroll"}, r.environ...), Stdout: io.Discard, Stderr: &log}
	go func() { exited <- Run(ctx, p) }()
	var ports []string
	testrig.Eventually(t, "the proxy listens", func() bool {
		ports = regexp.MustCompile(`"proxy":"(.+?)","ops":"(.+?)"`).FindStringSubmatch(log.String())
		return ports != nil
	})

	resp := testrig.Must(http.Get("http://" + ports[1] + "/u/alice/v2/users/me"))
	body := string(testrig.Must(io.ReadAll(resp.Body)))
	resp.Body.Close()
	if !strings.Contains(body, "alice@example.com") {
		t.Errorf("got %s", body)
	}
	r.set("PROXY_OPS_LISTEN=" + ports[2])
	r.run("healthcheck").want(0, "", "").wantStdout("ok\n")

	stop()
	if code := <-exited; code != 0 {
		t.Errorf("exit code %d:\n%s", code, &log)
	}
	table := r.run("usage").want(0, "ACCOUNT", "").stdout
	if !regexp.MustCompile(`123456 +payroll +1 +0 `).MatchString(table) {
		t.Errorf("the call is not in the table:\n%s", table)
	}
}

func TestServeLogsEachPortThatIsTakenAndExitsWith1(t *testing.T) {
	r := newRigWithoutRedis(t)
	taken := testrig.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = taken.Close() }()
	address := taken.Addr().String()
	r.set("PROXY_OPS_LISTEN="+address, "PROXY_CONNECT_LISTEN="+address, "PROXY_PUBLIC_URL=http://"+address)
	r.run("serve").
		want(exitFailed, "", `"msg":"stopped","error":"PROXY_OPS_LISTEN: `).
		want(exitFailed, "", "PROXY_CONNECT_LISTEN: ")
}

func TestHealthcheckFailsOnlyEverWith1(t *testing.T) {
	r := newRigWithoutRedis(t)
	r.set("PROXY_OPS_LISTEN=127.0.0.1:" + testrig.FreePort(t))
	r.run("healthcheck").want(exitFailed, "", "no proxy answers")
	r.run("healthcheck --wait 20ms").want(exitFailed, "", "gave up waiting: no proxy answers")
	r.set("PROXY_OPS_LISTEN=" + strings.TrimPrefix(r.harvest.APIURL, "http://"))
	r.run("healthcheck").want(exitFailed, "", "/healthz at PROXY_OPS_LISTEN answered")
	r.set("PROXY_OPS_LISTEN=no port")
	r.run("healthcheck").want(exitFailed, "", "PROXY_OPS_LISTEN: must be")
	r.run("healthcheck --wait 24h").want(exitFailed, "", "PROXY_OPS_LISTEN: must be")
}

func TestDoctorFailsForAProblemButNotForAWarning(t *testing.T) {
	r := newRig(t)
	r.run("doctor").want(0, "warning", "").want(0, "Fix: ", "")
	r.redis.Do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	r.redis.Do("CONFIG", "SET", "maxmemory", "100mb")
	r.run("doctor").want(exitFailed, "problem", "")
}

func TestConnectPrintsALinkOnlyIfThereAreConnectPages(t *testing.T) {
	r := newRig(t)
	r.run("connect alice").want(exitUsage, "", "PROXY_PUBLIC_URL")
	r.set("PROXY_PUBLIC_URL=http://127.0.0.1:1/")
	r.run("connect alice").want(0, "http://127.0.0.1:1/connect/", "")
	r.run("connect alice --json").want(0, `"url":"http://127.0.0.1:1/connect/`, "")
	r.run("connect alice --flow device").want(exitUsage, "", "code or implicit")
}

func TestRunLeavesLaterFlagsToItsProgramAndExitsAsItDoes(t *testing.T) {
	r := newRig(t)
	sh := testrig.Need(t, "sh")
	r.runArgs(t.Context(), strings.NewReader(""), "run", "--user", "alice", sh, "-c", `echo "$1"; exit 9`, "sh", "--user").
		want(9, "", "").wantStdout("--user\n")
}

func TestPrestopFailsWith1IfNoProxyRuns(t *testing.T) {
	r := newRigWithoutRedis(t)
	r.set("PROXY_OPS_LISTEN=127.0.0.1:" + testrig.FreePort(t))
	want := "no proxy runs"
	if runtime.GOOS != "linux" {
		want = "only on Linux"
	}
	r.run("prestop").want(exitFailed, "", want)
}
