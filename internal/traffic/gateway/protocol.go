package gateway

// Audience is the one that a ServiceAccount token must have. The token comes as "Authorization: Bearer TOKEN".
const Audience = "harvest-proxy"

// A forwarding sidecar sends these headers. None of them is trusted: the rules apply whatever they say.
// The gateway passes none of them on.
const (
	// DefaultUserHeader has the user of a request that names none.
	DefaultUserHeader = "X-Harvest-Default-User"
	// HostHeader has the Host that the client sent to the sidecar, to which links must lead back.
	HostHeader = "X-Harvest-Host"
	// TunnelHeader is set if the client addressed one of Harvest's own hosts, through HTTPS_PROXY.
	// It is TunnelToAPI or TunnelToIdentity.
	TunnelHeader = "X-Harvest-Tunnel"
)

// These are the values of TunnelHeader.
const (
	TunnelToAPI      = "api"
	TunnelToIdentity = "identity"
)

// IdentityPath is where a GET returns the caller's own workload.Workload, as JSON.
const IdentityPath = "/harvest-proxy/identity"
