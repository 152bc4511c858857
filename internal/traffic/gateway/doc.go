// Package gateway is the way into the proxy for pods of other namespaces. It works out which ServiceAccount a request
// comes from, by Kubernetes' TokenReview, and hands that to the proxy with the account's rules. The proxy's own policy
// check then applies them, so the gateway reads neither a request's user nor its path.
//
// handler.go takes requests, authenticator.go decides when a token needs a review, review.go makes one, and
// budget.go bounds those that bad tokens cause. protocol.go has what the gateway and the forwarding sidecar agree on.
package gateway
