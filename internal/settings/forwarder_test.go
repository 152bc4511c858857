package settings

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

func forwarderEnviron(t *testing.T, more ...string) []string {
	environ := []string{"PROXY_GATEWAY_URL=https://gateway.test:7483/", "PROXY_GATEWAY_TOKEN_FILE=" + testrig.File(t, "first\n")}
	return append(environ, more...)
}

func TestForwarderNamesEachBadSetting(t *testing.T) {
	ca, _, _ := testrig.Certificates(t)
	// The first variable of each row is the one to blame.
	for _, row := range []string{
		"PROXY_GATEWAY_URL=gateway.test:7483",
		"PROXY_GATEWAY_URL=ftp://gateway.test",
		"PROXY_GATEWAY_URL=http://gateway.test/v2",
		"PROXY_GATEWAY_URL=http://gateway.test?a",
		"PROXY_GATEWAY_URL=http://gateway.test:99999",
		"PROXY_GATEWAY_URL=http://name:password@gateway.test",
		"PROXY_GATEWAY_TOKEN_FILE=",
		"PROXY_GATEWAY_TOKEN_FILE=/no/such/file",
		"PROXY_GATEWAY_TOKEN_FILE=" + testrig.File(t, " \n"),
		"PROXY_GATEWAY_TOKEN_FILE=" + ca,
		"PROXY_GATEWAY_TOKEN_FILE=" + testrig.File(t, "token") + " PROXY_GATEWAY_URL=",
		"PROXY_GATEWAY_CA_FILE=" + ca + " PROXY_GATEWAY_URL= PROXY_GATEWAY_TOKEN_FILE=",
		"PROXY_GATEWAY_CA_FILE=" + ca + " PROXY_GATEWAY_URL=http://gateway.test",
		"PROXY_GATEWAY_CA_FILE=" + testrig.File(t, "no certificate"),
		"PROXY_LISTEN=:7480",
		"PROXY_READONLY=true",
	} {
		_, err := Load(forwarderEnviron(t, strings.Fields(row)...))
		bad, _ := errors.AsType[InvalidError](err)
		name, _, _ := strings.Cut(row, "=")
		if len(bad) != 1 || bad[name] == "" {
			t.Errorf("%s gave %v", row, err)
		}
	}
}

func TestForwarderRefusesALimitThatItWouldNotApply(t *testing.T) {
	for _, variable := range []string{
		"PROXY_ALLOWED_USERS=alice", "PROXY_ALLOWED_PATHS=/v2", "PROXY_READ_ONLY=true", "PROXY_READ_ONLY=yes",
		"PROXY_GATEWAY_LISTEN=:7483", "PROXY_GATEWAY_RULES_FILE=/rules.yaml",
	} {
		_, err := Load(forwarderEnviron(t, variable))
		bad, _ := errors.AsType[InvalidError](err)
		name, _, _ := strings.Cut(variable, "=")
		if len(bad) != 1 || !strings.Contains(bad[name], "the gateway's rules") {
			t.Errorf("%s gave %v", variable, err)
		}
	}
	if _, err := Load(forwarderEnviron(t, "PROXY_READ_ONLY=false")); err != nil {
		t.Errorf("PROXY_READ_ONLY=false gave %v", err)
	}
}

func TestForwarderOnlyWarnsOfWhatItIgnoresHoweverBad(t *testing.T) {
	ignored := []string{"PROXY_ENCRYPTION_KEY"}
	for _, name := range knownNames() {
		if !slices.Contains(forwarderObeys, name) && !slices.Contains(forwarderRefuses, name) {
			ignored = append(ignored, name)
		}
	}
	for _, name := range ignored {
		s, err := Load(forwarderEnviron(t, name+`="nonsense`, "PROXY_DEFAULT_USER=alice"))
		if err != nil {
			t.Errorf("%s gave %v", name, err)
		} else if len(s.Warnings) != 1 || !strings.Contains(s.Warnings[name], "is ignored") {
			t.Errorf("%s gave the warnings %v", name, s.Warnings)
		}
	}
}

func TestForwarderFollowsItsTokenFileAndKeepsTheLastGoodToken(t *testing.T) {
	s := testrig.Must(Load(forwarderEnviron(t, "REDIS_PASSWORD_FILE=/no/such/file")))
	live := NewLive(s)
	wantAfterRereading := func(want string) {
		t.Helper()
		live.apply(live.Current().reread(), slog.New(slog.DiscardHandler))
		if got := live.Current().GatewayAccess().Token.Reveal(); got != want {
			t.Errorf("the token is %q, want %q", got, want)
		}
	}
	wantAfterRereading("first")
	testrig.Must(0, os.WriteFile(s.GatewayTokenFile, nil, 0o600))
	wantAfterRereading("first")
	testrig.Must(0, os.Remove(s.GatewayTokenFile))
	wantAfterRereading("first")
	testrig.Must(0, os.WriteFile(s.GatewayTokenFile, []byte("second"), 0o600))
	wantAfterRereading("second")
}
