package settings

import (
	"crypto/tls"
	"net"

	"harvest-proxy/internal/traffic/workload"
)

// gatewayFiles are the gateway's settings that name a file.
var gatewayFiles = []string{"PROXY_GATEWAY_RULES_FILE", "PROXY_GATEWAY_CERT_FILE", "PROXY_GATEWAY_KEY_FILE"}

// A Gateway is what the gateway's files hold.
type Gateway struct {
	Rules workload.Rules
	// Certificate is nil if the gateway serves plain HTTP.
	Certificate *tls.Certificate
}

// KubernetesAddress returns the address of the API server, which the kubelet gives every container.
func (s *Settings) KubernetesAddress() string {
	return net.JoinHostPort(s.vars.get("KUBERNETES_SERVICE_HOST"), s.vars.get("KUBERNETES_SERVICE_PORT"))
}

// readGateway fills in s.Gateway.
func (s *Settings) readGateway(bad InvalidError) {
	if s.GatewayListen == "" {
		for _, name := range gatewayFiles {
			bad.require(s.vars.get(name) == "", name, "needs PROXY_GATEWAY_LISTEN")
		}
		return
	}
	bad.require(s.InPod(), "PROXY_GATEWAY_LISTEN", "works only in a Kubernetes pod, since Kubernetes checks each token")
	s.readRules(bad)
	if s.GatewayCertFile == "" && s.GatewayKeyFile == "" {
		return
	}
	pair, err := tls.X509KeyPair(s.files.pem("PROXY_GATEWAY_CERT_FILE"), s.files.pem("PROXY_GATEWAY_KEY_FILE"))
	if err != nil {
		bad.add("PROXY_GATEWAY_CERT_FILE", "must name a PEM certificate, whose key is in PROXY_GATEWAY_KEY_FILE")
		bad.add("PROXY_GATEWAY_KEY_FILE", "must name the PEM key, with no passphrase, of the certificate in PROXY_GATEWAY_CERT_FILE")
		return
	}
	s.Gateway.Certificate = &pair
}

func (s *Settings) readRules(bad InvalidError) {
	const name = "PROXY_GATEWAY_RULES_FILE"
	bad.require(s.GatewayRulesFile != "", name, "must be set when PROXY_GATEWAY_LISTEN is")
	content := s.files[name].Reveal()
	// A file is empty for a moment while an editor writes it.
	bad.require(trim(content) != "", name, "names an empty file; to allow nothing, write [] in it")
	// No more than this is read, and a rule that is cut short may allow more.
	bad.require(len(content) < maxFileSize, name, "names a file of 1 MiB or more")
	rules, err := workload.ParseRules([]byte(content))
	if err != nil {
		bad.add(name, "has a fault at "+err.Error())
	}
	s.Gateway.Rules = rules
}
