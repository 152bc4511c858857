package harvest

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

func TestRetryAfterIsFromASecondToAnHourOrElseZero(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"15":    15 * time.Second,
		"1.5":   1500 * time.Millisecond,
		"0":     time.Second,
		"3601":  time.Hour,
		"1e300": time.Hour,
		"":      0,
		"-1":    0,
		"NaN":   0,
		"soon":  0,
	} {
		if got := RetryAfter(http.Header{"Retry-After": {value}}); got != want {
			t.Errorf("%q: got %v, want %v", value, got, want)
		}
	}
}

func TestARetryAfterDateIsMeasuredOnHarvestsClockIfThatIsKnown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := func(d time.Duration) string { return time.Now().Add(d).UTC().Format(http.TimeFormat) }
		for name, c := range map[string]struct {
			retryAfter, date string
			want             time.Duration
		}{
			"Harvest is ahead":  {in(10 * time.Minute), in(9 * time.Minute), time.Minute},
			"Harvest is behind": {in(-9 * time.Minute), in(-10 * time.Minute), time.Minute},
			"no date":           {in(10 * time.Minute), "", 10 * time.Minute},
			"past":              {in(-time.Minute), in(0), time.Second},
			"tomorrow":          {in(24 * time.Hour), in(0), time.Hour},
		} {
			if got := RetryAfter(http.Header{"Retry-After": {c.retryAfter}, "Date": {c.date}}); got != c.want {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		}
	})
}
