package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/gateway"
)

// checkGateway finds nothing in a proxy that is no gateway.
func (d *Doctor) checkGateway(ctx context.Context) []Finding {
	if d.Settings.GatewayListen == "" {
		return nil
	}
	return []Finding{d.checkRules(), d.checkGatewayTLS(), d.checkTokenReview(ctx)}
}

func (d *Doctor) checkRules() Finding {
	count := len(d.Settings.Gateway.Rules)
	if count == 0 {
		return warned("gateway", "there is no rule, so every request is refused", "Add rules to PROXY_GATEWAY_RULES_FILE.")
	}
	return passed("gateway", fmt.Sprint("the rules are valid, and number ", count))
}

func (d *Doctor) checkGatewayTLS() Finding {
	certificate := d.Settings.Gateway.Certificate
	if certificate == nil {
		return warned("gateway",
			"it serves no TLS, so without a mesh, pods' tokens and Harvest's data cross the cluster's network in the clear",
			"Set PROXY_GATEWAY_CERT_FILE and PROXY_GATEWAY_KEY_FILE, unless a mesh encrypts that traffic.")
	}
	expires := certificate.Leaf.NotAfter
	if time.Now().After(expires) {
		return failed("gateway", "its certificate has expired", "Renew the one in PROXY_GATEWAY_CERT_FILE.")
	}
	return passed("gateway", "it serves TLS, with a certificate that lasts until "+expires.Format(time.DateOnly))
}

// checkTokenReview has a made-up token reviewed, and expects a rejection.
func (d *Doctor) checkTokenReview(ctx context.Context) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	kubernetes := gateway.NewKubernetes(d.Settings.KubernetesAddress(), d.Settings.GatewayKubernetesDir)
	_, err := kubernetes.Review(ctx, secret.New("made-up"))
	if err != nil && !errors.Is(err, gateway.ErrRejected) {
		return failed("gateway", "no token can be reviewed: "+err.Error(),
			"Check that this pod reaches Kubernetes' API, that its ServiceAccount's token is mounted, and that the account "+
				"may create tokenreviews.")
	}
	return passed("gateway", "Kubernetes' API reviews tokens")
}
