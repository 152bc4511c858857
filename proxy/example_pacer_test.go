package proxy_test

import (
	"context"
	"log"
	"time"

	"harvest-proxy/proxy"
)

// A quota is a Pacer that never makes a request wait. It has one value for each call that is left.
type quota chan struct{}

func (q quota) Wait(context.Context, string, bool, time.Duration) (time.Duration, error) {
	select {
	case <-q:
		return 0, nil
	default:
		// The package's first example defines codedError, and the other helpers that are used here.
		return 0, codedError{code: "rate_limited", message: "The quota is used up."}
	}
}

// Pause reports false, since Wait does not observe pauses. Harvest's 429 then goes straight to the client.
func (quota) Pause(string, bool, time.Duration) bool { return false }

// A Pacer decides when each request may be sent.
func ExamplePacer() {
	upstream, stop := startFakeHarvest()
	defer stop()

	oneCall := make(quota, 1)
	oneCall <- struct{}{}
	handler, err := proxy.New(proxy.Config{
		Grants:      personalTokens{"alice": "alices-token"},
		Pacer:       oneCall,
		Upstream:    upstream,
		APIVersion:  "v2",
		DefaultUser: "alice",
	})
	if err != nil {
		log.Print(err)
		return
	}

	show(handler, "http://localhost:7480/v2/projects")
	show(handler, "http://localhost:7480/v2/projects")
	// Output:
	// 200 {"links":{"next":"http://localhost:7480/v2/projects?page=2"}}
	// 429 {"error":"rate_limited","message":"The quota is used up."}
}
