//go:build linux

package cluster

import (
	"regexp"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// towardsFakeHarvest adds the fake Harvest's addresses to a page's "helm install", and changes nothing else.
const towardsFakeHarvest = `helm() {
	if [[ $1 == install ]]; then set -- "$@" --values ` + fakeValues + `; fi
	command helm "$@"
}
`

func TestTheQuickstartWorksAsWritten(t *testing.T) {
	// The fixture has taken step 2.
	f := newFixture(t)
	step := func(heading string, count int) []string { return codeBlocks(t, "quickstart.md", heading, count) }

	f.shell(towardsFakeHarvest + step("3. Install the proxy and Redis", 1)[0])

	terminals := step("4. Connect your Harvest login", 2)
	portForward := testrig.Start(t, f.command("bash", "-c", "exec "+terminals[0]))
	portForward.AwaitLog("Forwarding from")
	link := regexp.MustCompile(`http://localhost:7482/\S+`).FindString(f.shell(terminals[1]))
	browser := []string{"curl", "--silent", "--show-error", "--fail-with-body", "--cookie", "cookies", "--cookie-jar", "cookies"}
	consentPage := f.run(append(browser, "--output", "/dev/null", "--write-out", "%{redirect_url}", link)...)
	callback := f.harvest.curl("--data", "answer=allow", "--output", "/dev/null", "--write-out", "%{redirect_url}", consentPage)
	f.run(append(browser, callback)...)

	wantText(t, f.shell(step("5. Make the first call", 1)[0]), `{"time_entries":[{`)

	// The first block deletes the cluster.
	f.shell(step("6. Clean up", 2)[1])
	f.eventually("only the fake Harvest is left", func() bool {
		left := f.kubectl("get", "all,secrets,persistentvolumeclaims,networkpolicies", "--output=name")
		return left == "pod/harvest\nservice/harvest"
	})
}
