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
	"harvest-proxy/internal/traffic/usage"
)

// A sampleCaller is a made-up service that calls Harvest as one of the sample users.
type sampleCaller struct {
	name string
	user string
	// callsPerMinute gives its rate some minutes after the sandbox's start. Negative minutes are before the start.
	callsPerMinute func(minute float64) float64
}

// sampleCallers are two steady services and one that works in bursts.
var sampleCallers = []sampleCaller{
	{
		name:           "timesheets",
		user:           "design-1",
		callsPerMinute: func(minute float64) float64 { return 70 + 25*math.Sin(minute/7) },
	},
	{
		name:           "invoicing",
		user:           "engineering-1",
		callsPerMinute: func(minute float64) float64 { return 25 + 12*math.Sin(minute/3) },
	},
	{
		name:           "warehouse-sync",
		user:           "finance-1",
		callsPerMinute: func(minute float64) float64 { return max(0, 500*math.Sin((minute+22)/5)-260) },
	},
}

// addSampleUsage records made-up usage for the past hour, so that the console's chart is full from the start.
func addSampleUsage(ctx context.Context, a *app.App) {
	meter := a.NewMeter()
	now := time.Now()
	for _, caller := range sampleCallers {
		for minutesAgo := range usage.Minutes {
			jitter := 0.85 + 0.3*rand.Float64()
			calls := caller.callsPerMinute(float64(-minutesAgo)) * jitter
			if minutesAgo == 0 {
				// Only part of the current minute has passed.
				calls *= float64(now.Second()) / 60
			}
			at := now.Add(-time.Duration(minutesAgo) * time.Minute)
			meter.CountAt(at, usage.Use{Payer: "account:" + sampleAccountID, Caller: caller.name, Calls: int(calls)})
		}
	}
	// With a context that has already ended, Run writes the counts to Redis and returns.
	ended, cancel := context.WithCancel(ctx)
	cancel()
	meter.Run(ended)
}

// sendSampleTraffic has the sample callers make real calls to path through the proxy, until ctx ends.
func sendSampleTraffic(ctx context.Context, proxyURL, path string) {
	// The zero Transport ignores HTTP_PROXY.
	client := &http.Client{Transport: &http.Transport{}, Timeout: time.Minute}
	defer client.CloseIdleConnections()

	const step = 200 * time.Millisecond
	start := time.Now()
	tick := time.Tick(step)
	for ctx.Err() == nil {
		for _, caller := range sampleCallers {
			chance := caller.callsPerMinute(time.Since(start).Minutes()) * step.Minutes()
			if rand.Float64() < chance {
				caller.get(ctx, client, proxyURL, path)
			}
		}
		<-tick
	}
}

// get makes one call. It ignores a failure, which the proxy logs.
func (c sampleCaller) get(ctx context.Context, client *http.Client, proxyURL, path string) {
	url := fmt.Sprintf("%s/u/%s%s", proxyURL, c.user, path)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return
	}
	req.Header.Set("X-Harvest-Caller", c.name)
	resp, err := client.Do(req)
	if err != nil {
		return
	}
	defer resp.Body.Close()
	_, _ = io.Copy(io.Discard, resp.Body)
}
