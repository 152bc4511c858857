package doctor

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestClockSkewIsFoundInEitherDirection(t *testing.T) {
	for skew, want := range map[time.Duration]Level{0: OK, time.Minute: Problem, -time.Minute: Problem} {
		if got := checkClock(func() (time.Time, error) { return time.Now().Add(skew), nil }); got.Level != want {
			t.Errorf("%v: got %+v", skew, got)
		}
	}
}

func TestASlowRoundTripIsNotTakenForSkew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := checkClock(func() (time.Time, error) {
			time.Sleep(2 * maxSkew)
			defer time.Sleep(2 * maxSkew)
			return time.Now(), nil
		})
		if got.Level != OK {
			t.Errorf("got %+v", got)
		}
	})
}

func TestOnlyAConfigurationThatCanLoseNothingIsOK(t *testing.T) {
	for _, test := range []struct {
		got    Finding
		level  Level
		detail string
	}{
		{checkPersistence("1", "always"), OK, "synced at each write"},
		{checkPersistence("1", "everysec"), Warning, "appendfsync is everysec"},
		{checkPersistence("1", ""), Warning, "cannot read appendfsync"},
		{checkPersistence("0", "always"), Warning, "no append-only file"},
		{checkPersistence("", ""), Warning, "not checked"},
		{checkEviction("noeviction"), OK, "noeviction"},
		{checkEviction("volatile-lru"), Warning, "drops leases"},
		{checkEviction("allkeys-lfu"), Problem, "drops grants"},
		{checkEviction(""), Warning, "not checked"},
	} {
		hasFix := test.got.Fix != ""
		if test.got.Level != test.level || !strings.Contains(test.got.Detail, test.detail) || hasFix != (test.level != OK) {
			t.Errorf("got %+v, want %s with %q", test.got, test.level, test.detail)
		}
	}
}
