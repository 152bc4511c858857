package settings

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func TestDefaultsFollowTheAPIVersion(t *testing.T) {
	for environ, want := range map[string]string{
		"HARVEST_BASE_URL=ignored PROXY_LISTEN=":         "v2 https://id.getharvest.com false",
		"HARVEST_TOKEN_IN=query":                         "v2 https://id.getharvest.com true",
		"HARVEST_API_VERSION=v1":                         "v1 https://api.harvestapp.com true",
		"HARVEST_API_VERSION=v1 HARVEST_TOKEN_IN=header": "v1 https://api.harvestapp.com false",
		"HARVEST_AUTH_URL=http://[::1]:9/":               "v2 http://[::1]:9 false",
	} {
		s := testrig.Must(Load(strings.Fields(environ)))
		if got := fmt.Sprint(s.APIVersion.Name, " ", s.AuthOrigin(), " ", s.TokenInQuery()); got != want {
			t.Errorf("%s: got %s, want %s", environ, got, want)
		}
		if s.Listen.Socket() != "127.0.0.1:7480" || s.UpstreamURL != "https://api.harvestapp.com" || s.RefreshAhead != 4*time.Hour {
			t.Errorf("%s: got %+v", environ, s)
		}
	}
}

func TestSecretIsReadFromItsFileTwin(t *testing.T) {
	s := testrig.Must(Load([]string{"HARVEST_CLIENT_ID=id", "HARVEST_CLIENT_SECRET_FILE=" + testrig.File(t, "se cret\r\n")}))
	if s.ClientSecret.Reveal() != "se cret" {
		t.Errorf("got %q", s.ClientSecret.Reveal())
	}
}

func TestEachBadSettingIsNamedWithoutItsValue(t *testing.T) {
	// The first variable of each row is the one to blame.
	for _, environ := range []string{
		"HARVEST_API_VERSION=VALUE",
		"HARVEST_TOKEN_IN=VALUE",
		"HARVEST_CLIENT_ID= HARVEST_CLIENT_SECRET=VALUE",
		"HARVEST_UPSTREAM_URL=http://VALUE.example",
		"HARVEST_UPSTREAM_URL=https://api.example/VALUE",
		"HARVEST_AUTH_URL=https://user:VALUE@id.example",
		"REDIS_URL=redis://:VALUE%zz@127.0.0.1",
		"REDIS_URL=redis://127.0.0.1 REDIS_MODE=sentinel",
		"REDIS_URL=redis://127.0.0.1?route_randomly=true REDIS_MODE=cluster",
		"REDIS_URL=redis://:6380#VALUE@redis",
		"REDIS_URL=redis://:6380/VALUE@redis REDIS_MODE=cluster",
		"REDIS_URL=redis://:6380?VALUE@redis",
		"REDIS_URL=redis://s?master_name=m&password=VALUE#1 REDIS_MODE=sentinel",
		"REDIS_URL=redis:VALUE:6379",
		"REDIS_URL=redis://VALUE,other:6379",
		"REDIS_URL=redis://VALUE:99999",
		`HARVEST_CLIENT_SECRET="VALUE" HARVEST_CLIENT_ID=id`,
		"HARVEST_CLIENT_ID_FILE=" + testrig.File(t, "'VALUE'\n"),
		`PROXY_RATE_LIMIT="100/15s"`,
		"PROXY_READONLY=VALUE",
		"PROXY_ALLOW_USER=VALUE",
		"PROXY_READ_ONLY_MODE=VALUE",
		"PROXY_USER_ALLOWLIST=VALUE",
		"proxy_allowed_paths=VALUE",
		"PROXY_PATHS_ALLOWED=VALUE",
		"HARVEST_PROXY_READ_ONLY=VALUE",
		"HARVEST_READONLY=VALUE",
		"PROXY_ALLOWED_USERS_FILE=VALUE",
		"PROXY_ENCRYPTION_KEY=VALUE",
		"PROXY_ENCRYPTION_KEYS_PATH=VALUE",
		"REDIS_MODE=VALUE",
		"REDIS_CA_FILE=/VALUE",
		"REDIS_KEY_PREFIX={VALUE}",
		"REDIS_WAIT_REPLICAS=-1",
		"REDIS_PASSWORD_FILE=/VALUE",
		"REDIS_PASSWORD_FILE=" + testrig.File(t, "VALUE") + " REDIS_PASSWORD=VALUE",
		"PROXY_ENCRYPTION_KEYS_FILE=" + testrig.File(t, "\n"),
		"PROXY_ENCRYPTION_KEYS=VALUEVALUEVALUEVALUE",
		"PROXY_ENCRYPTION_KEYS=none",
		"PROXY_LISTEN=VALUE",
		"PROXY_LISTEN=:7480",
		"PROXY_OPS_LISTEN=:99999",
		"PROXY_DEFAULT_USER=VALUE%",
		"PROXY_CACHE_TTL=2",
		"PROXY_REFRESH_AHEAD=-1h",
		"PROXY_SWEEP_INTERVAL=0s",
		"PROXY_RATE_LIMIT=100",
		"PROXY_RATE_LIMIT=0/15s",
		"PROXY_REPORTS_RATE_LIMIT=100/0s",
		"PROXY_MAX_WAIT=-1s",
		"PROXY_CALLER=VALUE!",
		"PROXY_REUSE=/VALUE",
		"PROXY_REUSE=/VALUE=60",
		"PROXY_REUSE==1m",
		"PROXY_REUSE=/VALUE/*=1m",
		"PROXY_REUSE=/VALUE=-1m",
		"PROXY_REUSE=/VALUE=25h",
		"PROXY_REUSE=/VALUE=1m,/VALUE=2m",
		"PROXY_DRAIN_DELAY=-1s",
		"PROXY_ALLOWED_USERS=,",
		"PROXY_ALLOWED_USERS=alice,VALUE%",
		"PROXY_ALLOWED_PATHS=v2/VALUE",
		"PROXY_ALLOWED_PATHS=/v2/*",
		"PROXY_ALLOWED_PATHS=/v2/../VALUE",
		"PROXY_ALLOWED_HOSTS=VALUE:7480",
		"PROXY_READ_ONLY=VALUE",
		"LOG_LEVEL=VALUE",
		"LOG_FORMAT=VALUE",
	} {
		name, _, _ := strings.Cut(environ, "=")
		_, err := Load(strings.Fields(environ))
		bad, _ := errors.AsType[InvalidError](err)
		if len(bad) != 1 || len(bad[name]) < len("must be x") || strings.Contains(err.Error(), "VALUE") {
			t.Errorf("%s: got %v", environ, err)
		}
	}
}

func TestSlipsThatDoNoHarmAreDoubtedAndOtherVariablesPassInSilence(t *testing.T) {
	for environ, want := range map[string]string{
		"REDIS_URI=x": "REDIS_URL?", "LOGLEVEL=x": "LOG_LEVEL?", "REDIS_PASSWD=x": "REDIS_PASSWORD?", "HARVEST_PROXY_MAX_WAIT=x": "PROXY_MAX_WAIT?",
		"PROXY_READONLY=true PROXY_READ_ONLY=true": "PROXY_READ_ONLY?", `REDIS_PASSWORD="x"`: "quotes",
		"PROXY_READONLY= HARVEST_BASE_URL=x HARVEST_TOKEN=x HARVEST_ACCOUNT_ID=x HTTPS_PROXY=x NO_PROXY=x PROXY_URL=x PROXY_PASSWORD=x READ_ONLY=x PROXY_DOMAIN=x REDIS_MAX_REPLICAS=x": "",
		"REDIS_PORT=x REDIS_HOST=x REDIS_USER=x REDIS_DB=x REDIS_SERVICE_HOST=x REDIS_PORT_6379_TCP_ADDR=x HARVEST_PROXY_ADMIN_PORT=x PATH=x LANG=x":                                    "",
	} {
		warnings := testrig.Must(Load(strings.Fields(environ))).Warnings
		if name, _, _ := strings.Cut(environ, "="); !strings.Contains(warnings[name], want) || len(warnings) != min(1, len(want)) {
			t.Errorf("%s: got %v", environ, warnings)
		}
	}
}

func TestSecretsAreReadAsShellsEditorsAndWindowsWriteThem(t *testing.T) {
	for _, written := range []string{"s3cret\n", "s3cret \r\n\r\n", "\uFEFF\ts3cret", "\xff\xfes\x003\x00c\x00r\x00e\x00t\x00\r\x00\n\x00"} {
		ways := []string{"HARVEST_CLIENT_SECRET_FILE=" + testrig.File(t, written) + "\r", "HARVEST_CLIENT_SECRET=" + written}
		if strings.Contains(written, "\x00") {
			ways = ways[:1]
		}
		for _, way := range ways {
			if s := testrig.Must(Load([]string{"HARVEST_CLIENT_ID=id", way})); s.ClientSecret.Reveal() != "s3cret" || strings.Contains(fmt.Sprintf("%+v", s), "s3cret") {
				t.Errorf("%q gave %q", way, s.ClientSecret.Reveal())
			}
		}
	}
	if _, err := Load([]string{"PROXY_ALLOWED_USERS= "}); err == nil {
		t.Error("a blank turned a policy off")
	}
}
