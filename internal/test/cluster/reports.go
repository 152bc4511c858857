package cluster

import "time"

// These are the addresses of the fake Harvest, within a test's namespace. The last is for the tests themselves.
const (
	APIURL     = "https://harvest:8443"
	AuthURL    = "https://harvest:8444"
	ControlURL = "http://harvest:8080"
)

// State is what the fake Harvest tells a test.
type State struct {
	ClientID     string
	ClientSecret string
	// TokenCalls counts the calls that the token endpoint has acted on, whether or not it has responded yet.
	TokenCalls int
	// Throttled counts the calls that were over the rate limit.
	Throttled int
	// Reports has the latest report of each application, by the name of its pod.
	Reports map[string]Report
}

// A Report is an application's account of its calls. It is sent to the fake Harvest, so that it outlasts the pod.
type Report struct {
	Pod       string
	StartedAt time.Time
	Succeeded int
	// Failures describes the first calls that failed.
	Failures []string
	// Finished is true once the application has made its last call.
	Finished bool
}
