package runner

import (
	"encoding/pem"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/internal/traffic/tunnel"
)

func TestTheProgramGetsTheWayToTheProxyAndNoneOfItsSettings(t *testing.T) {
	environ := []string{
		"OWN=kept",
		"HTTP_PROXY=http://egress.invalid:3128",
		"HTTPS_PROXY=http://egress.invalid:3128",
		"no_proxy=db.invalid",
		"REDIS_PASSWORD=secret",
		"REDIS_PASSWD=misspelled",
		"PROXY_ADMIN_TOKEN_FILE=" + testrig.File(t, "TheTokenOfTheAdminAPI0123"),
	}
	const proxyURL = "http://127.0.0.1:1"
	got := childVariables(environ, testrig.Must(settings.Load(environ)), proxyURL)
	want := map[string]string{
		"OWN":                "kept",
		"HTTP_PROXY":         "http://egress.invalid:3128",
		"HARVEST_BASE_URL":   proxyURL + "/v2",
		"HTTPS_PROXY":        proxyURL,
		"https_proxy":        proxyURL,
		"http_proxy":         proxyURL,
		"NODE_USE_ENV_PROXY": "1",
		"NO_PROXY":           "127.0.0.1,db.invalid",
		"no_proxy":           "127.0.0.1,db.invalid",
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
}

func TestNoProxyCannotTakeHarvestPastTheProxy(t *testing.T) {
	for given, want := range map[string]string{
		",":                                    "127.0.0.1",
		"*":                                    "127.0.0.1",
		".com,app.com":                         "127.0.0.1",
		"*.harvestapp.com,Acme.HarvestApp.com": "127.0.0.1",
		"getharvest.com,id.getharvest.com:443": "127.0.0.1",
		"::1,10.0.0.0/8":                       "127.0.0.1,::1,10.0.0.0/8",
		"a.invalid b.invalid,a.invalid":        "127.0.0.1,a.invalid,b.invalid",
		"127.0.0.1,notharvestapp.com":          "127.0.0.1,notharvestapp.com",
	} {
		if got := childNoProxy(given); got != want {
			t.Errorf("%q: got %q, want %q", given, got, want)
		}
	}
}

func TestEachClientTrustsWhatItDidBeforeAndTheCA(t *testing.T) {
	block := func(kind, content string) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: []byte(content)}))
	}
	ssl := block("CERTIFICATE", "ssl")
	curl := block("CERTIFICATE", "curl")
	inDir := block("CERTIFICATE", "dir")
	vars := map[string]string{
		"SSL_CERT_FILE":  testrig.File(t, ssl+block("PRIVATE KEY", "must not be copied")),
		"CURL_CA_BUNDLE": testrig.File(t, curl),
		"SSL_CERT_DIR":   filepath.Dir(testrig.File(t, inDir)),
	}
	ca := testrig.Must(tunnel.NewAuthority())
	testrig.Must(0, trustCA(vars, ca, t.TempDir()))

	for name, before := range map[string]string{
		"SSL_CERT_FILE":       ssl,
		"CURL_CA_BUNDLE":      curl + inDir,
		"REQUESTS_CA_BUNDLE":  curl,
		"NODE_EXTRA_CA_CERTS": "",
	} {
		if got := string(testrig.Must(os.ReadFile(vars[name]))); got != before+string(ca.PEM()) {
			t.Errorf("%s has:\n%s", name, got)
		}
	}
}

func TestThePrivateProxyKeepsTheUsersChoicesButNotTheirPort(t *testing.T) {
	program := Program{Args: []string{"bin/sync.exe"}}
	given := []string{"PROXY_LISTEN=:7480", "PROXY_DEFAULT_USER=bob", "PROXY_CALLER=payroll", "LOG_LEVEL=debug"}
	for _, test := range []struct {
		environ    []string
		user, want string
	}{
		{nil, "", "127.0.0.1:0  sync warn"},
		{given, "", "127.0.0.1:0 bob payroll debug"},
		{given, "alice", "127.0.0.1:0 alice payroll debug"},
	} {
		vars := env.ToMap(program.ProxyEnviron(test.environ, test.user))
		got := strings.Join([]string{vars["PROXY_LISTEN"], vars["PROXY_DEFAULT_USER"], vars["PROXY_CALLER"], vars["LOG_LEVEL"]}, " ")
		if got != test.want {
			t.Errorf("got %q, want %q", got, test.want)
		}
	}
}

func TestRunReturnsTheCodeThatAShellWouldAndLeavesNoFiles(t *testing.T) {
	sh := testrig.Need(t, "sh")
	harvest := fake.Start(fake.Options{})
	defer harvest.Close()
	environ := append(harvest.Environ(), "REDIS_URL="+testrig.RealRedis(t).URL())
	notExecutable := testrig.File(t, "text")
	tempDir := t.TempDir()
	t.Setenv("TMPDIR", tempDir)

	for _, test := range []struct {
		args    []string
		code    int
		wantErr bool
	}{
		{[]string{sh, "-c", `test -s "$SSL_CERT_FILE" && test -z "$HARVEST_CLIENT_SECRET"`}, 0, false},
		{[]string{sh, "-c", "read code; exit $code"}, 7, false},
		{[]string{sh, "-c", "kill -KILL $$"}, 128 + 9, false},
		{[]string{"no-such-program"}, exitNotFound, true},
		{[]string{filepath.Join(tempDir, "missing")}, exitNotFound, true},
		{[]string{notExecutable}, exitNotRunnable, true},
	} {
		var output testrig.Buffer
		program := Program{Args: test.args, Environ: environ, Stdin: strings.NewReader("7\n"), Stdout: &output, Stderr: &output}
		a := testrig.Must(app.Process{Stderr: &output}.NewApp(program.ProxyEnviron(environ, "")))
		code, err := program.Run(a)
		if code != test.code || (err != nil) != test.wantErr {
			t.Errorf("%q: got %d and %v\n%s", test.args, code, err, &output)
		}
		if left := testrig.Must(os.ReadDir(tempDir)); len(left) > 0 {
			t.Errorf("%q left %v behind", test.args, left)
		}
	}
}
