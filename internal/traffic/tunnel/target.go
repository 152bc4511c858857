package tunnel

import "context"

// A Target describes a request that was addressed to one of Harvest's own hosts, and not to the proxy's base URL.
type Target struct {
	// Identity is true for Harvest's identity host, and false for a host of its API.
	Identity bool
	// User is the user name in the client's proxy URL, if there was one.
	User string
}

type targetKey struct{}

// WithTarget returns a copy of ctx that carries target.
func WithTarget(ctx context.Context, target *Target) context.Context {
	return context.WithValue(ctx, targetKey{}, target)
}

// TargetOf returns the Target in a request's context. It returns nil for a request to the base URL.
func TargetOf(ctx context.Context) *Target {
	target, _ := ctx.Value(targetKey{}).(*Target)
	return target
}
