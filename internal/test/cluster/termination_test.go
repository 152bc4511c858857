//go:build linux

package cluster

import (
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// slowTokenCall is within the time that the proxy allows a token call, and beyond Kubernetes' usual grace period.
const slowTokenCall = 33 * time.Second

// idlePod deploys a pod whose application makes no call by itself.
func (f *fixture) idlePod(name, values string) {
	f.t.Helper()
	f.deploy(name, "kind: Pod\n"+values)
	f.kubectl("wait", "--for=condition=Ready", "pod/"+name, timeoutFlag)
}

const (
	ignoresSIGTERM = `container: {command: [sh, -c, "for i in $(seq 1800); do sleep 1; done"]}`
	obeysSIGTERM   = `container: {command: [sh, -c, "trap exit TERM; sleep 1800 & wait"]}`
)

func TestATerminatingPodServesValidTokensAndStartsNoRefresh(t *testing.T) {
	f := installedFixture(t, noSweep)
	f.idlePod("loop", ignoresSIGTERM)
	f.connectExpired("bob")
	f.harvest.delayTokenCalls(slowTokenCall)

	f.kubectl("delete", "pod/loop", "--wait=false")
	f.awaitLog("loop", "the pod is terminating")
	wantText(t, f.run(whoAmI("loop", "alice")...), "status=200")
	refusal := f.run(whoAmI("loop", "bob")...)
	// The kill comes now, as it would to a call that was made at the end of the grace period.
	f.kubectl("delete", "pod/loop", "--grace-period=1", timeoutFlag)

	f.harvest.delayTokenCalls(0)
	f.wantGrantKept("bob")
	wantText(t, refusal, `"overloaded"`)
}

func TestASlowTokenCallIsSeenToItsEndWhenAPodIsDeleted(t *testing.T) {
	f := installedFixture(t, noSweep)
	f.idlePod("quick", obeysSIGTERM)
	f.idlePod("loop", ignoresSIGTERM+"\nspec: {terminationGracePeriodSeconds: 0}")
	f.idlePod("old-style", obeysSIGTERM+"\nspec: {terminationGracePeriodSeconds: 1}\nsidecar: {native: false}")
	f.idlePod("operator", obeysSIGTERM+"\nlabels: {harvest-proxy-admin: client}\nsidecar: null")
	// Each user is named after the pod that refreshes the grant.
	calls := map[string][]string{
		"quick":     whoAmI("quick", "quick"),
		"loop":      whoAmI("loop", "loop"),
		"old-style": whoAmI("old-style", "old-style"),
		"standalone": curlCommand("operator", "--request", "POST", "--header", "Authorization: Bearer "+f.secret("admin-token"),
			"http://harvest-proxy-admin/admin/grants/standalone/refresh"),
	}
	f.eventually("the network policy admits the operator's pod", func() bool {
		_, ok := f.try(curlCommand("operator", "http://harvest-proxy-admin/healthz")...)
		return ok
	})
	for user := range calls {
		f.connectExpired(user)
	}
	f.harvest.delayTokenCalls(slowTokenCall)
	for _, call := range calls {
		testrig.Start(t, f.command(call...))
	}
	f.harvest.awaitTokenCalls(len(calls))
	f.kubectl("delete", "pods", "--selector=harvest-proxy", timeoutFlag)

	f.harvest.delayTokenCalls(0)
	f.awaitInstallation()
	for user := range calls {
		f.wantGrantKept(user)
	}
}
