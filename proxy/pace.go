package proxy

import (
	"cmp"
	"net/http"
	"time"

	"harvest-proxy/internal/harvest"
)

const (
	// slotKeeps is how late a slot may be used. Any later, Harvest could count the
	// request together with the one that gets the slot next.
	slotKeeps = 250 * time.Millisecond
	// assumedPause is for a 429 that does not say how long.
	assumedPause = 5 * time.Second
)

// payer names whose rate limit the request counts against.
func (c *call) payer() string {
	if account := cmp.Or(c.account, c.grantAccount); account != "" {
		return "account:" + account
	}
	return "user:" + c.user
}

// awaitSlot waits for the request's turn to be sent.
func (c *call) awaitSlot() error {
	if c.Pacer == nil {
		return nil
	}
	for {
		waited, err := c.Pacer.Wait(c.in.Context(), c.payer(), c.isReport(), c.waited)
		c.waited, c.excused = c.waited+waited, c.excused+waited
		c.Metrics.RateLimitWait.Observe(waited.Seconds())
		if err != nil || waited == 0 {
			return err
		}
		// The grant may have been refreshed or deleted meanwhile.
		taken := time.Now()
		if err := c.authorize(); err != nil || time.Since(taken) < slotKeeps {
			return err
		}
	}
}

// pauseIfThrottled reports whether res says that the limit was passed, and the
// fleet now pauses for it.
func (c *call) pauseIfThrottled(res *http.Response) bool {
	pause := harvest.RetryAfter(res.Header)
	if res.StatusCode != http.StatusTooManyRequests && (res.StatusCode != c.dialect.ThrottleStatus || pause == 0) {
		return false
	}
	c.Metrics.UpstreamThrottled.Inc()
	return c.Pacer != nil && c.Pacer.Pause(c.payer(), c.isReport(), cmp.Or(pause, assumedPause))
}
