//go:build linux

package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A fakeHarvest is the one that runs in a test's namespace.
type fakeHarvest struct{ ns *namespace }

func startHarvest(ns *namespace, flags []string) fakeHarvest {
	ns.t.Helper()
	manifests := string(testrig.Must(os.ReadFile("testdata/harvest.yaml")))
	ns.apply(strings.Replace(manifests, "args: []", "args: ["+strings.Join(flags, ", ")+"]", 1))
	ns.kubectl("wait", "--for=condition=Ready", "pod/harvest", timeoutFlag)
	h := fakeHarvest{ns: ns}
	ns.eventually("the fake Harvest's Service works", func() bool {
		_, ok := ns.try(h.curlCommand(ControlURL + "/state")...)
		return ok
	})
	return h
}

// curlCommand runs curl in the fake's own pod.
func (fakeHarvest) curlCommand(args ...string) []string {
	return append([]string{"kubectl", "exec", "harvest", "--", "curl", "--silent", "--show-error", "--fail", "--max-time", "30"}, args...)
}

func (h fakeHarvest) curl(args ...string) string {
	h.ns.t.Helper()
	return h.ns.run(h.curlCommand(args...)...)
}

func decode[T any](t testing.TB, text string) T {
	t.Helper()
	var value T
	err := json.Unmarshal([]byte(text), &value)
	if err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

func (h fakeHarvest) state() State {
	h.ns.t.Helper()
	return decode[State](h.ns.t, h.curl(ControlURL+"/state"))
}

// authorize issues tokens. Each access token of the user lasts for life.
func (h fakeHarvest) authorize(user string, life time.Duration) fake.Tokens {
	h.ns.t.Helper()
	return decode[fake.Tokens](h.ns.t, h.curl(fmt.Sprint(ControlURL, "/authorize?user=", user, "&life=", life)))
}

// delayTokenCalls makes the token endpoint wait between spending a refresh token and responding.
func (h fakeHarvest) delayTokenCalls(delay time.Duration) {
	h.ns.t.Helper()
	h.curl(fmt.Sprint(ControlURL, "/token-delay?delay=", delay))
}

func (h fakeHarvest) awaitTokenCalls(count int) {
	h.ns.t.Helper()
	h.ns.eventually(fmt.Sprint("Harvest has had ", count, " token calls"), func() bool { return h.state().TokenCalls >= count })
}

// reports returns the applications' reports. It fails the test if any call of theirs has failed.
func (h fakeHarvest) reports() map[string]Report {
	h.ns.t.Helper()
	reports := h.state().Reports
	for pod, report := range reports {
		if len(report.Failures) > 0 {
			h.ns.t.Fatalf("calls of %s have failed: %q", pod, report.Failures)
		}
	}
	return reports
}

// awaitCalls waits until the application in each pod has made further calls. No call may have failed.
func (h fakeHarvest) awaitCalls(pods ...string) {
	h.ns.t.Helper()
	if len(pods) == 0 {
		h.ns.t.Fatal("there is no pod")
	}
	before := h.reports()
	h.ns.eventually(fmt.Sprint(pods, " make calls"), func() bool {
		now := h.reports()
		for _, pod := range pods {
			if now[pod].Succeeded < before[pod].Succeeded+2 {
				return false
			}
		}
		return true
	})
}

// awaitLastCalls waits until the application in each pod has made its last call. No call may have failed.
func (h fakeHarvest) awaitLastCalls(pods ...string) {
	h.ns.t.Helper()
	h.ns.eventually(fmt.Sprint(pods, " finish"), func() bool {
		now := h.reports()
		for _, pod := range pods {
			if !now[pod].Finished {
				return false
			}
		}
		return true
	})
}
