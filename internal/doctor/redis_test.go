package doctor

import (
	"testing"
	"time"
)

func TestClockSkewIsFoundInEitherDirection(t *testing.T) {
	for skew, want := range map[time.Duration]Level{0: OK, time.Minute: Problem, -time.Minute: Problem} {
		if got := clock(func() (time.Time, error) { return time.Now().Add(skew), nil }); got.Level != want {
			t.Errorf("%v: got %+v", skew, got)
		}
	}
}
