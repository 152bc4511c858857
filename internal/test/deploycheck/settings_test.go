package deploycheck

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
)

func TestHelmSaysWhatFormASettingMustHave(t *testing.T) {
	wantRefusals(t, chart, "--kube-version=1.34.0", map[string]string{
		"settings.PROXY_MAX_WAIT=15":             "'/settings/PROXY_MAX_WAIT': value must be 'a duration with a unit, such as 20s",
		"standalone.settings.PROXY_READ_ONLY=no": "'/standalone/settings/PROXY_READ_ONLY': value must be 'true or false'",
		"settings.GOMEMLIMIT=192Mi":              "such as 192MiB",
		"settings.PROXY_RATE_LIMIT=false":        "or off in quotes",
	})
	dir, workloads := workloadsChart(t, crowdedJob)
	wantRefusals(t, dir, workloads, map[string]string{"harvest-proxy.settings.LOG_LEVEL=warning": "debug, info, warn or error"})
}

func TestNumbersBooleansAndNullsReachTheProxyAsItReadsThem(t *testing.T) {
	const values = `{GOMEMLIMIT: 200000000, PROXY_DEFAULT_USER: 1234567, PROXY_MAX_WAIT: 0, PROXY_READ_ONLY: false, ` +
		`LOG_LEVEL: null, LOG_FORMAT: ""}`
	want := map[string]string{
		"GOMEMLIMIT": "200000000", "PROXY_DEFAULT_USER": "1234567", "PROXY_MAX_WAIT": "0", "PROXY_READ_ONLY": "false", "LOG_FORMAT": "",
	}
	check := func(source string, got map[string]string) {
		t.Helper()
		for name, value := range want {
			if text, found := got[name]; !found || text != value {
				t.Errorf("%s: %s is %q, want %q", source, name, text, value)
			}
		}
		if text, found := got["LOG_LEVEL"]; found {
			t.Errorf("%s: a null became %q", source, text)
		}
	}
	variables := func(pod core.PodTemplateSpec) map[string]string {
		byName := map[string]string{}
		for _, variable := range proxyIn(pod).Env {
			byName[variable.Name] = variable.Value
		}
		return byName
	}

	n := template(t, chart, valuesFlag(t, "settings: "+values+"\nstandalone: {settings: "+values+"}"))
	check("settings", every[*core.ConfigMap](n)[0].Data)
	check("standalone.settings", variables(n.pods()["harvest-proxy"]))

	flags := []string{"--set=settings.LOG_LEVEL=null"}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		flags = append(flags, "--set=settings."+name+"="+want[name])
	}
	check("--set", every[*core.ConfigMap](template(t, chart, flags...))[0].Data)

	dir, workloads := workloadsChart(t, crowdedJob)
	pod := template(t, dir, workloads, valuesFlag(t, "arguments: {user: 7654321}\nharvest-proxy: {settings: "+values+"}")).pods()["crowded"]
	check("a dependency", variables(pod))
	if user := pod.Annotations["harvest-proxy/user"]; user != "7654321" {
		t.Errorf("the argument names the user %q", user)
	}
}

func TestANumberAsTheKeyPrefixStillNamesTheSameKeys(t *testing.T) {
	values := valuesFlag(t, "settings: {REDIS_KEY_PREFIX: 20240101}")
	released := every[*core.ConfigMap](template(t, releasedChart(t), values))[0].Data
	current := every[*core.ConfigMap](template(t, chart, values))[0].Data
	if current["REDIS_KEY_PREFIX"] != released["REDIS_KEY_PREFIX"] {
		t.Errorf("the prefix %s became %s", released["REDIS_KEY_PREFIX"], current["REDIS_KEY_PREFIX"])
	}
}

func TestAnEmptyRedisURLLeavesTheChartsRedis(t *testing.T) {
	config := every[*core.ConfigMap](template(t, chart, "--set=settings.REDIS_URL="))[0].Data
	if got := config["REDIS_URL"]; got != "redis://harvest-proxy-redis:6379" {
		t.Errorf("REDIS_URL is %q", got)
	}
}

const (
	ownRedis      = "redis.enabled=false,settings.REDIS_URL="
	secretsFolder = "/run/secrets/harvest-proxy/"
	webhookURL    = "settings.PROXY_WEBHOOK_URL=https://hooks.example"
	webhookSecret = "settings.PROXY_WEBHOOK_SECRET_FILE=" + secretsFolder + "webhook-secret"
)

func TestChartRefusesSettingsWithWhichProxiesCannotStart(t *testing.T) {
	wantRefusals(t, chart, "--kube-version=1.34.0", map[string]string{
		"settings.HARVEST_SUBDOMAIN=acme":            "with settings. HARVEST_SUBDOMAIN works only with",
		"standalone.settings.HARVEST_SUBDOMAIN=acme": "with standalone.settings. HARVEST_SUBDOMAIN works only with",
		"settings.HARVEST_CLIENT_ID_FILE=":           "needs HARVEST_CLIENT_ID_FILE",
		"settings.PROXY_CA_DIR=/ca":                  `the argument "httpsProxy"`,

		"settings.REDIS_CA_FILE=/ca":                         "starts with rediss://",
		"settings.REDIS_MODE=sentinel":                       "needs a REDIS_URL with master_name",
		"standalone.settings.REDIS_URL_FILE=/url":            "cannot both be set",
		ownRedis + "redis://a?master_name=main":              "needs REDIS_MODE sentinel",
		ownRedis + "redis://a?addr=b:6379":                   "needs REDIS_MODE sentinel or cluster",
		ownRedis + "rediss://a,settings.REDIS_KEY_FILE=/key": "need each other",

		"settings.PROXY_ADMIN_TOKEN_FILE=" + secretsFolder + "admin-token": `do not mount the key "admin-token"`,

		webhookURL + "," + webhookSecret:            "Move it to standalone.settings",
		webhookURL + ",standalone." + webhookSecret: "Set both in standalone.settings",
		"standalone." + webhookURL:                  "needs standalone.settings.PROXY_WEBHOOK_SECRET_FILE",
	})
}

func TestChartTakesSettingsThatGoTogether(t *testing.T) {
	for _, values := range []string{
		"settings.HARVEST_SUBDOMAIN=acme,settings.HARVEST_API_VERSION=v1",
		"standalone.settings.HARVEST_SUBDOMAIN=acme,settings.HARVEST_API_VERSION=v1",
		"settings.HARVEST_CLIENT_ID_FILE=,settings.HARVEST_CLIENT_SECRET_FILE=",
		ownRedis + "rediss://a,settings.REDIS_CA_FILE=" + secretsFolder + "redis-ca",
		ownRedis + "rediss://a,settings.REDIS_CERT_FILE=/cert,settings.REDIS_KEY_FILE=/key",
		ownRedis + "redis://a?master_name=main&addr=b:26379,settings.REDIS_MODE=sentinel",
		ownRedis + "redis://a?addr=b:6379,settings.REDIS_MODE=cluster",
		"redis.enabled=false,settings.REDIS_URL_FILE=/url,settings.REDIS_MODE=sentinel,settings.REDIS_CA_FILE=/ca",
		fmt.Sprintf("standalone.%s,standalone.%s", webhookURL, webhookSecret),
		strings.Join([]string{webhookURL, webhookSecret, "sidecar.extraSecretKeys={webhook-secret}"}, ","),
	} {
		template(t, chart, "--set="+values)
	}
}
