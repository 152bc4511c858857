// Package workload says who is calling through the gateway, and what the rules allow them. The gateway puts a
// [Workload] in a request's context, and the proxy's policy check applies its rules.
package workload

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"harvest-proxy/internal/base/naming"
)

// A Workload is a pod whose identity Kubernetes has confirmed. It is also the response at the gateway's IdentityPath.
type Workload struct {
	// ServiceAccount is NAMESPACE/NAME.
	ServiceAccount string `json:"serviceAccount"`
	// Pod is empty if the token is bound to none.
	Pod string `json:"pod"`
	// Rules are those that name the ServiceAccount.
	Rules []Rule `json:"rules"`
	// DefaultUser is the user of requests that name none. It is the workload's own choice, and proves nothing.
	DefaultUser string `json:"-"`
}

// Caller returns the workload's name for fair shares, usage and metrics, which is NAMESPACE.NAME. If that is too long,
// its end is replaced by "_" and a digest. Kubernetes allows "_" in neither part, and "." in no namespace.
func (w *Workload) Caller() string {
	name := strings.Replace(w.ServiceAccount, "/", ".", 1)
	if len(name) <= naming.MaxCallerLength {
		return name
	}
	digest := sha256.Sum256([]byte(name))
	suffix := "_" + hex.EncodeToString(digest[:10])
	return name[:naming.MaxCallerLength-len(suffix)] + suffix
}

type contextKey struct{}

// NewContext returns a copy of ctx that carries w.
func NewContext(ctx context.Context, w *Workload) context.Context {
	return context.WithValue(ctx, contextKey{}, w)
}

// FromContext returns nil for a request that has not come through the gateway.
func FromContext(ctx context.Context) *Workload {
	w, _ := ctx.Value(contextKey{}).(*Workload)
	return w
}
