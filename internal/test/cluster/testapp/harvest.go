package main

import (
	"encoding/json"
	"flag"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/cluster"
)

// A control lets tests steer and watch the fake Harvest.
type control struct {
	harvest *fake.Harvest

	mu         sync.Mutex
	tokenDelay time.Duration
	tokenCalls int
	throttled  int
	reports    map[string]cluster.Report
}

func serveHarvest(args []string) error {
	flags := flag.NewFlagSet("harvest", flag.ExitOnError)
	limited := flags.Bool("limited", false, "enforce Harvest's rate limit")
	err := flags.Parse(args)
	if err != nil {
		return err
	}

	harvest := fake.Start(fake.Options{RealLinks: true, Unlimited: !*limited})
	c := &control{harvest: harvest, reports: map[string]cluster.Report{}}
	harvest.InterceptTokenCalls(c.delayTokenResponse)

	mux := http.NewServeMux()
	mux.HandleFunc("GET /state", c.showState)
	mux.HandleFunc("GET /authorize", c.authorize)
	mux.HandleFunc("GET /token-delay", c.setTokenDelay)
	mux.HandleFunc("POST /report", c.takeReport)

	failed := make(chan error)
	go func() { failed <- c.serveTLS(":8443", harvest.APIURL) }()
	go func() { failed <- c.serveTLS(":8444", harvest.AuthURL) }()
	go func() { failed <- http.ListenAndServe(":8080", mux) }()
	return <-failed
}

// serveTLS passes requests on to the fake, which listens only on loopback.
func (c *control) serveTLS(address, origin string) error {
	target, err := url.Parse(origin)
	if err != nil {
		return err
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = c.countThrottled
	return http.ListenAndServeTLS(address, "/tls/cert.pem", "/tls/key.pem", proxy)
}

func (c *control) countThrottled(resp *http.Response) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if resp.StatusCode == http.StatusTooManyRequests {
		c.throttled++
	}
	return nil
}

// delayTokenResponse spends the refresh token at once, so a proxy that does not wait for the response loses the grant.
func (c *control) delayTokenResponse(w http.ResponseWriter, r *http.Request, next http.Handler) {
	response := httptest.NewRecorder()
	next.ServeHTTP(response, r)
	c.mu.Lock()
	c.tokenCalls++
	delay := c.tokenDelay
	c.mu.Unlock()

	time.Sleep(delay)
	maps.Copy(w.Header(), response.Header())
	w.WriteHeader(response.Code)
	// This fails only if the proxy has gone.
	_, _ = response.Body.WriteTo(w)
}

func (c *control) showState(w http.ResponseWriter, _ *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	writeJSON(w, cluster.State{
		ClientID:     c.harvest.ClientID,
		ClientSecret: c.harvest.ClientSecret,
		TokenCalls:   c.tokenCalls,
		Throttled:    c.throttled,
		Reports:      c.reports,
	})
}

func (c *control) authorize(w http.ResponseWriter, r *http.Request) {
	life, err := time.ParseDuration(r.FormValue("life"))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	writeJSON(w, c.harvest.AuthorizeFor(r.FormValue("user"), life))
}

func (c *control) setTokenDelay(w http.ResponseWriter, r *http.Request) {
	delay, err := time.ParseDuration(r.FormValue("delay"))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tokenDelay = delay
}

func (c *control) takeReport(w http.ResponseWriter, r *http.Request) {
	var report cluster.Report
	err := json.NewDecoder(r.Body).Decode(&report)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reports[report.Pod] = report
}

func writeJSON[T any](w http.ResponseWriter, body T) {
	err := json.NewEncoder(w).Encode(body)
	if err != nil {
		log.Print(err)
	}
}
