package deploycheck

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"harvest-proxy/internal/test/testrig"
)

// A peer is the other end of a connection: an address, or else a pod. The namespace "" is that of the policies.
type peer struct {
	address, namespace string
	labels             labels.Set
}

func selects(selector *meta.LabelSelector, set labels.Set) bool {
	return testrig.Must(meta.LabelSelectorAsSelector(selector)).Matches(set)
}

func (p peer) is(rule networking.NetworkPolicyPeer) bool {
	if rule.IPBlock != nil || p.address != "" {
		return rule.IPBlock != nil && p.address != "" && netip.MustParsePrefix(rule.IPBlock.CIDR).Contains(netip.MustParseAddr(p.address))
	}
	inNamespace := p.namespace == ""
	if rule.NamespaceSelector != nil {
		inNamespace = selects(rule.NamespaceSelector, labels.Set{core.LabelMetadataName: p.namespace})
	}
	return inNamespace && (rule.PodSelector == nil || selects(rule.PodSelector, p.labels))
}

// anyPort stands for a connection that no rule limits to certain ports.
const anyPort = "any"

// openPorts works out, by NetworkPolicy's rules, the ports that are open between a pod and a peer in one direction.
func (n namespace) openPorts(pod labels.Set, direction networking.PolicyType, other peer) (open []string) {
	isolated := false
	admit := func(peers []networking.NetworkPolicyPeer, ports []networking.NetworkPolicyPort) {
		if len(peers) > 0 && !slices.ContainsFunc(peers, other.is) {
			return
		}
		if len(ports) == 0 {
			open = append(open, anyPort)
		}
		for _, port := range ports {
			name := port.Port.String()
			if port.Protocol != nil && *port.Protocol != core.ProtocolTCP {
				name += "/" + string(*port.Protocol)
			}
			open = append(open, name)
		}
	}
	for _, policy := range every[*networking.NetworkPolicy](n) {
		if !selects(&policy.Spec.PodSelector, pod) || !slices.Contains(policy.Spec.PolicyTypes, direction) {
			continue
		}
		isolated = true
		if direction == networking.PolicyTypeIngress {
			for _, rule := range policy.Spec.Ingress {
				admit(rule.From, rule.Ports)
			}
		} else {
			for _, rule := range policy.Spec.Egress {
				admit(rule.To, rule.Ports)
			}
		}
	}
	if !isolated {
		return []string{anyPort}
	}
	return open
}

var peers = map[string]peer{
	"ingress":     {namespace: "ingress"},
	"internal":    {namespace: "internal"},
	"prometheus":  {namespace: "monitoring"},
	"admin":       {labels: labels.Set{"harvest-proxy-admin": "client"}},
	"sidecar":     {labels: labels.Set{"harvest-proxy": "sidecar"}},
	"neighbour":   {},
	"lookalike":   {namespace: "other", labels: labels.Set{"harvest-proxy": "sidecar", "harvest-proxy-admin": "client", "app": "istiod", "k8s-app": "kube-dns"}},
	"probe":       {address: "169.254.7.127"},
	"probe6":      {address: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff"},
	"outside":     {address: "192.0.2.1"},
	"dns":         {namespace: "kube-system", labels: labels.Set{"k8s-app": "kube-dns"}},
	"kube-system": {namespace: "kube-system"},
	"linkerd":     {namespace: "linkerd", labels: labels.Set{"linkerd.io/control-plane-component": "destination"}},
	"istiod":      {namespace: "istio-system", labels: labels.Set{"app": "istiod"}},
	"gateway":     {namespace: "istio-system"},
}

// wantOpen expects exactly these ports for each of the peers, and those under "" for every peer.
func wantOpen(t *testing.T, n namespace, pod labels.Set, direction networking.PolicyType, want map[string][]string) {
	t.Helper()
	set := func(ports []string) []string { return slices.Compact(slices.Sorted(slices.Values(ports))) }
	for name, other := range peers {
		got, want := set(n.openPorts(pod, direction, other)), set(slices.Concat(want[name], want[""]))
		if !slices.Equal(got, want) {
			t.Errorf("%s of %v, with %s: %v are open, want %v", direction, pod, name, got, want)
		}
	}
}

// meshed returns a port, with those on which Linkerd and Istio's ambient mode deliver it.
func meshed(port string) []string { return []string{port, "4143", "15008"} }

func TestPoliciesAdmitAMeshFromTheSamePeersAndNoOthers(t *testing.T) {
	inEachRendering(t, func(t *testing.T, n namespace) {
		for name, want := range map[string]map[string][]string{
			"harvest-proxy":       {"ingress": meshed("7482"), "prometheus": meshed("7481"), "admin": meshed("7481"), "probe": {"7481"}, "probe6": {"7481"}},
			"harvest-proxy-redis": {"sidecar": meshed("6379"), "probe": {"6379"}, "probe6": {"6379"}},
			"timesheets":          {"": meshed("8080"), "prometheus": {"7481"}, "probe": {"7481"}, "probe6": {"7481"}},
		} {
			wantOpen(t, n, n.pods()[name].Labels, networking.PolicyTypeIngress, want)
		}
	})
}

func TestRedisCanCallOnlyTheControlPlaneOfAMeshWhoseSidecarItHas(t *testing.T) {
	inEachRendering(t, func(t *testing.T, n namespace) {
		dns := []string{"53", "53/UDP"}
		for injected, want := range map[string]map[string][]string{
			"no-mesh":                     nil,
			"linkerd.io/control-plane-ns": {"linkerd": {"8080", "8086", "8090"}, "dns": dns},
			"security.istio.io/tlsMode":   {"istiod": {"15012"}, "dns": dns},
		} {
			for name, pod := range n.pods() {
				podLabels := maps.Clone(pod.Labels)
				podLabels[injected] = "yes"
				if name == "harvest-proxy-redis" {
					wantOpen(t, n, podLabels, networking.PolicyTypeEgress, want)
				} else {
					wantOpen(t, n, podLabels, networking.PolicyTypeEgress, map[string][]string{"": {anyPort}})
				}
			}
		}
	})
}

func TestChartAdmitsTheNamespacesThatItIsGiven(t *testing.T) {
	n := template(t, chart, "--set=networkPolicy.operationsNamespaces={internal},networkPolicy.ingressNamespace=other,networkPolicy.monitoringNamespace=ingress")
	wantOpen(t, n, n.pods()["harvest-proxy"].Labels, networking.PolicyTypeIngress, map[string][]string{
		"lookalike": meshed("7482"), "internal": meshed("7481"), "ingress": meshed("7481"), "admin": meshed("7481"), "probe": {"7481"}, "probe6": {"7481"},
	})
}
