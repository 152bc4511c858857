package app

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/test/testrig"
)

func TestDefaultShutdownTimeoutCoversATokenCallAndItsSave(t *testing.T) {
	s := testrig.Must(settings.Load(nil))
	if want := refresh.CallTimeout + saveTime; s.ShutdownTimeout != want {
		t.Errorf("the default is %v, want %v; the manifests' grace periods depend on it too", s.ShutdownTimeout, want)
	}
}

func TestRefreshesStopWhenTheShutdownHasJustTimeForOne(t *testing.T) {
	for environ, want := range map[string]time.Duration{
		"":                           0,
		"PROXY_DRAIN_DELAY=5s":       5 * time.Second,
		"PROXY_SHUTDOWN_TIMEOUT=2m":  75 * time.Second,
		"PROXY_SHUTDOWN_TIMEOUT=25s": 0,
		"PROXY_DRAIN_DELAY=5s PROXY_SHUTDOWN_TIMEOUT=25s":  0,
		"PROXY_DRAIN_DELAY=30s PROXY_SHUTDOWN_TIMEOUT=25s": 10 * time.Second,
	} {
		s := testrig.Must(settings.Load(strings.Fields(environ)))
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			drained := make(chan time.Duration, 1)
			drainInTime(s, func() { drained <- time.Since(began) })
			if want == 0 && len(drained) == 0 {
				t.Errorf("%q: refreshes do not stop at once", environ)
			}
			if got := <-drained; got != want {
				t.Errorf("%q: refreshes stop after %v, want %v", environ, got, want)
			}
		})
	}
}
