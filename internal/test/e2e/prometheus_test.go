package e2e

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const deploy = "../../../deploy/"

func readFile(path string) string { return string(testrig.Must(os.ReadFile(path))) }

func (f *fixture) promtool(stdin string, args ...string) {
	f.t.Helper()
	cmd := exec.Command(testrig.Need(f.t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(stdin)
	if p := f.start(cmd); p.Wait() != 0 {
		f.t.Errorf("promtool %v:\n%s", args, &p.Output)
	}
}

func TestEachAlertHasTestsAndARunbookEntry(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.promtool("", "test", "rules", deploy+"prometheus/alerts_test.yaml")
	cases, runbook := readFile(deploy+"prometheus/alerts_test.yaml"), readFile("../../../docs/monitoring.md")
	alerts := captures(`alert: (\w+)`, readFile(deploy+"prometheus/alerts.yaml"))
	for _, name := range alerts {
		if !strings.Contains(cases, name+" fires") || !strings.Contains(cases, name+" is quiet") || !strings.Contains(runbook, "### "+name+"\n") {
			t.Errorf("%s lacks a case that fires, one that does not, or its runbook entry", name)
		}
	}
	made := filepath.Join(t.TempDir(), "rules.yaml")
	f.start(exec.Command(testrig.Need(t, "sh"), deploy+"prometheus/for-operator.sh", made)).Wait()
	if len(alerts) == 0 || readFile(made) != readFile(deploy+"kubernetes/monitoring/rules.yaml") {
		t.Error("the operator's rules are out of date: run deploy/prometheus/for-operator.sh")
	}
}

func TestUsersPathsAndAccountsAddNoSeries(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p := f.settledPod()
	series := func() string {
		return fmt.Sprint(regexp.MustCompile(`(?m)^harvest_proxy_\S+`).FindAllString(f.fetch("GET", p.ops+"/metrics", "").body, -1))
	}
	before := series()
	for i := range 20 {
		f.plant(fmt.Sprint("user", i), expired)
		for _, user := range []string{"user", "nobody", "!"} {
			f.fetch(fmt.Sprint("METHOD", i), fmt.Sprint(p.url, "/u/", user, i, "/v2/", i), "", fmt.Sprint("Harvest-Account-Id: ", i))
		}
	}
	if after := series(); after != before || p.metric("requests_total") == 0 {
		t.Errorf("at the start:\n%s\nand now:\n%s", before, after)
	}
	f.promtool(f.fetch("GET", p.ops+"/metrics", "").body, "check", "metrics")
}

// A prometheus is a real one that scrapes some pods.
type prometheus struct {
	f   *fixture
	api string
}

func (f *fixture) prometheus(pods ...*pod) prometheus {
	var targets []string
	for _, p := range pods {
		targets = append(targets, strings.TrimPrefix(p.ops, "http://"))
	}
	config := strings.NewReplacer(
		"15s", "500ms", `["harvest-proxy:7481"]`, string(testrig.Must(json.Marshal(targets))),
		"/etc/prometheus/", testrig.Must(filepath.Abs(deploy))+"/prometheus/",
	).Replace(readFile(deploy + "compose/prometheus.yaml"))
	address := "127.0.0.1:" + testrig.FreePort(f.t)
	f.start(exec.Command(testrig.Need(f.t, "prometheus"),
		"--config.file="+testrig.File(f.t, config), "--storage.tsdb.path="+f.t.TempDir(), "--web.listen-address="+address,
	)).AwaitLog("ready to receive web requests")
	return prometheus{f, "http://" + address + "/api/v1/"}
}

// query returns the values of the series that expr gives, which must be valid.
func (p prometheus) query(expr string) (values []string) {
	var reply struct {
		Data struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	got := p.f.fetch("GET", p.api+"query?query="+url.QueryEscape(expr), "")
	if got.status != 200 || json.Unmarshal([]byte(got.body), &reply) != nil {
		p.f.t.Fatalf("%s: %s", expr, got.body)
	}
	for _, series := range reply.Data.Result {
		values = append(values, strings.Trim(string(series.Value[1]), `"`))
	}
	return values
}

func TestRealPrometheusAnswersEveryDashboardAndAlertQuery(t *testing.T) {
	f := newFixture(t, unlimited, testrig.AnyRedis, "PROXY_SWEEP_INTERVAL=200ms")
	f.plant("alice", fresh)
	f.harvest.Revoke(f.plant("revoked", expired).RefreshToken)
	pods := f.pods(2)
	prom := f.prometheus(pods...)
	poll(t, "both pods are scraped", func() bool { return fmt.Sprint(prom.query("up")) == "[1 1]" })
	f.plant("bob", expired)
	pods[0].me("bob").is("bob")

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(readFile(deploy+"grafana/dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has no panels: %v", err)
	}
	variables := strings.NewReplacer("$namespace", ".*", "$__rate_interval", "5m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			var values string
			poll(t, "there is data for "+target.Expr, func() bool {
				pods[0].me("alice").is("alice")
				pods[1].me("nobody").wantError(401, "not_connected")
				values = fmt.Sprint(prom.query(variables.Replace(target.Expr)))
				return values != "[]" && !strings.Contains(values, "NaN")
			})
			if strings.Contains(target.Expr, "harvest_proxy_grants") {
				poll(t, "the three grants count once, not once a pod", func() bool {
					return fmt.Sprint(prom.query("sum("+variables.Replace(target.Expr)+")")) == "[3]"
				})
			}
		}
	}

	var rules struct {
		Data struct {
			Groups []struct {
				Rules []struct{ Name, Query, Health string }
			}
		}
	}
	poll(t, "the revoked grant has raised its alert", func() bool {
		return len(prom.query(`ALERTS{alertname="HarvestGrantNeedsReauthorization"}`)) == 1
	})
	if err := json.Unmarshal([]byte(f.fetch("GET", prom.api+"rules", "").body), &rules); err != nil {
		t.Fatal(err)
	}
	for _, rule := range rules.Data.Groups[0].Rules {
		selectors := regexp.MustCompile(`harvest_proxy_\w+(\{.*?\})?`).FindAllString(rule.Query, -1)
		if prom.query(rule.Query); rule.Health != "ok" || len(selectors) == 0 {
			t.Errorf("%s is %s: %s", rule.Name, rule.Health, rule.Query)
		}
		for _, selector := range selectors {
			if len(prom.query(selector)) < len(pods) {
				t.Errorf("%s reads %s, which a pod does not report", rule.Name, selector)
			}
		}
	}
}
