// Package direct marks a request that its client has addressed to Harvest by Harvest's own
// name, through HTTPS_PROXY. Package tunnel sets the mark, and package proxy reads it.
package direct

import "context"

// An Address is how such a request was addressed.
type Address struct {
	// Identity means the identity host, and not the API's.
	Identity bool
	// User is the user name in the proxy's URL, if there was one.
	User string
}

type key struct{}

// With returns a context for a request to the address.
func With(ctx context.Context, address *Address) context.Context {
	return context.WithValue(ctx, key{}, address)
}

// Of returns nil for a request that came by the base URL.
func Of(ctx context.Context) *Address {
	address, _ := ctx.Value(key{}).(*Address)
	return address
}
