package doctor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/forwarder"
	"harvest-proxy/internal/traffic/gateway"
	"harvest-proxy/internal/traffic/workload"
)

// gatewayTimeout covers a new pod's wait for its network, and the gateway's review of the token.
const gatewayTimeout = 40 * time.Second

var errGatewaySilent = problem.New(problem.UpstreamTimeout, "Check PROXY_GATEWAY_URL, and the gateway's log.").
	Because(errors.New("no response"))

// A Forwarder examines a forwarding sidecar: its settings, the way to its gateway, and what the gateway allows it.
type Forwarder struct {
	Settings *settings.Settings
	Gateway  *forwarder.Client
}

// Examine makes every check. If the gateway does not say who this pod is, it leaves out the checks of the rules.
func (d *Forwarder) Examine(ctx context.Context) []Finding {
	findings := []Finding{passed("settings", "valid, for a forwarding sidecar")}
	findings = append(findings, settingsWarnings(d.Settings)...)
	if d.Gateway.URL.Scheme != "https" {
		findings = append(findings, warned("gateway",
			"without TLS or a mesh, this pod's token and Harvest's data cross the network in the clear",
			"Unless a mesh encrypts this traffic, give the gateway a certificate, and start PROXY_GATEWAY_URL with https://."))
	}
	self, finding := d.identify(ctx)
	findings = append(findings, finding)
	if finding.Level != OK {
		return findings
	}
	return append(findings, d.checkRules(self)...)
}

// identityResponse is the gateway's response at gateway.IdentityPath: a workload, or one of its errors.
type identityResponse struct {
	workload.Workload
	Error problem.Code `json:"error"`
}

// identify asks the gateway who this pod is.
func (d *Forwarder) identify(ctx context.Context) (workload.Workload, Finding) {
	ctx, cancel := context.WithTimeoutCause(ctx, gatewayTimeout, errGatewaySilent)
	defer cancel()
	var status int
	var body identityResponse
	err := d.Gateway.Get(ctx, gateway.IdentityPath, func(res *http.Response) {
		status = res.StatusCode
		// A body that is not the gateway's leaves the fields empty.
		_ = json.NewDecoder(io.LimitReader(res.Body, 1<<20)).Decode(&body)
	})

	origin := d.Gateway.URL.String()
	var finding Finding
	switch {
	case err != nil:
		failure := problem.From(err, errGatewaySilent)
		finding = failed("gateway", fmt.Sprintf("%s: %v", origin, cmp.Or(failure.Cause, err)), failure.Message)
	case status == http.StatusOK && body.ServiceAccount != "":
		finding = passed("gateway", origin+" knows this pod as "+describeWorkload(body.Workload))
	case body.Error == problem.Unauthenticated:
		finding = failed("gateway", origin+" refuses this pod's token",
			"PROXY_GATEWAY_TOKEN_FILE must hold a current ServiceAccount token of the gateway's cluster, "+
				"projected with the audience "+gateway.Audience+".")
	case status == http.StatusServiceUnavailable:
		finding = failed("gateway", origin+" cannot check this pod's token now",
			"Try again. If it lasts, see in the gateway's log whether it reaches Kubernetes' API, and may create TokenReviews.")
	default:
		finding = failed("gateway", fmt.Sprintf("%s responds with %d, and not as a gateway does", origin, status),
			"PROXY_GATEWAY_URL must name the port in the gateway's PROXY_GATEWAY_LISTEN, with https:// if that serves TLS.")
	}
	return body.Workload, finding
}

func describeWorkload(self workload.Workload) string {
	if self.Pod == "" {
		return "the ServiceAccount " + self.ServiceAccount
	}
	return self.Pod + ", with the ServiceAccount " + self.ServiceAccount
}

// checkRules says what the pod may do.
func (d *Forwarder) checkRules(self workload.Workload) []Finding {
	if len(self.Rules) == 0 {
		return []Finding{failed("rules", "no rule names "+self.ServiceAccount+", so every request is refused",
			"Add a rule for "+self.ServiceAccount+" to the gateway's rules.")}
	}
	var findings []Finding
	for _, rule := range self.Rules {
		findings = append(findings, passed("rules", describeRule(rule)))
	}
	user := d.Settings.DefaultUser
	allowsUser := func(rule workload.Rule) bool { return rule.AllowsUser(user) }
	if user != "" && !slices.ContainsFunc(self.Rules, allowsUser) {
		findings = append(findings, failed("rules", "no rule allows the default user, "+user,
			"Change PROXY_DEFAULT_USER, or add the user to a rule for "+self.ServiceAccount+" in the gateway's rules."))
	}
	return findings
}

func describeRule(rule workload.Rule) string {
	action := "read and write"
	if rule.ReadOnly {
		action = "read"
	}
	paths := cmp.Or(strings.Join(rule.Paths, ", "), "every path")
	users := strings.Join(rule.Users, ", ")
	if slices.Contains(rule.Users, workload.Any) {
		users = "every user"
	}
	return "may " + action + " " + paths + " as " + users
}
