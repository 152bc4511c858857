package sandbox

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"time"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/usage"
	"harvest-proxy/proxy"
)

// A sampleCaller is a made-up service.
type sampleCaller struct {
	name string
	// rate gives its calls in the nth minute of the sandbox, which is negative before the start.
	rate func(minute float64) float64
}

var sampleCallers = []sampleCaller{
	{"timesheets", func(minute float64) float64 { return 70 + 25*math.Sin(minute/7) }},
	{"invoicing", func(minute float64) float64 { return 25 + 12*math.Sin(minute/3) }},
	{"warehouse-sync", func(minute float64) float64 { return max(0, 500*math.Sin((minute+22)/5)-260) }},
}

// inventPast writes down the hour before the sandbox began, so that the console's chart is full from the start.
func inventPast(ctx context.Context, a *app.App) {
	meter := a.NewMeter()
	for _, c := range sampleCallers {
		for ago := range usage.Minutes {
			calls := c.rate(float64(-ago)) * (0.85 + 0.3*rand.Float64())
			if ago == 0 {
				calls *= float64(time.Now().Second()) / 60
			}
			meter.CountAt(time.Now().Add(-time.Duration(ago)*time.Minute), proxy.Use{Payer: "account:" + sampleAccountID, Caller: c.name, Calls: int(calls)})
		}
	}
	// A meter that is stopped sends what it has.
	stopped, stop := context.WithCancel(ctx)
	stop()
	meter.Run(stopped)
}

// makeTraffic has the sample callers make real calls through the proxy at base, until ctx ends.
func makeTraffic(ctx context.Context, base, path string) {
	// The zero Transport goes through no other proxy, whatever the environment says.
	client, began := &http.Client{Transport: &http.Transport{}, Timeout: time.Minute}, time.Now()
	defer client.CloseIdleConnections()
	const step = 200 * time.Millisecond
	for tick := time.Tick(step); ctx.Err() == nil; <-tick {
		for i, c := range sampleCallers {
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("%s/u/%s-1%s", base, teams[i], path), nil)
			if err != nil || rand.Float64() >= c.rate(time.Since(began).Minutes())*step.Minutes() {
				continue
			}
			req.Header.Set("X-Harvest-Caller", c.name)
			// The proxy logs a failure.
			if res, err := client.Do(req); err == nil {
				_, _ = io.Copy(io.Discard, res.Body)
				res.Body.Close()
			}
		}
	}
}
