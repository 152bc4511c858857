package console

import (
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
)

func TestWaitsDoubleToAMinuteForOneAddressOnly(t *testing.T) {
	limiter, now := newSignInLimiter(), time.Now()
	for i, want := range []time.Duration{0, 0, 0, 1, 2, 4, 8, 16, 32, 60, 60} {
		// One machine can use any address of its network.
		wait := limiter.admit("[2001:db8::1]:1", now)
		now = now.Add(wait)
		if wait != want*time.Second || wait > 0 && limiter.admit("[2001:db8::2]:2", now) != 0 {
			t.Fatalf("try %d waits %v, want %d s", i+1, wait, want)
		}
	}
	if limiter.admit("192.0.2.1:1", now) != 0 {
		t.Error("another address has to wait")
	}
	now = now.Add(resetAfter + time.Second)
	if limiter.admit("[2001:db8::1]:1", now)+limiter.admit("[2001:db8::1]:1", now) != 0 {
		t.Error("the tries are never forgiven")
	}
}

func TestSessionEndsAfterAWorkingDay(t *testing.T) {
	sessions, now := newSessions(func() secret.Value { return secret.New("token") }), time.Now()
	if session := sessions.begin(now); !sessions.valid(session, now.Add(sessionLifetime-time.Minute)) || sessions.valid(session, now.Add(sessionLifetime)) {
		t.Errorf("%s does not last %v", session, sessionLifetime)
	}
}
