package cli

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

var errRefused = errors.New("connection refused")

func TestWaitEndsWithinMillisecondsOfTheProxysStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listens := time.Now().Add(1234 * time.Millisecond)
		err := keepAsking(t.Context(), 30*time.Second, func(context.Context) error {
			if time.Now().Before(listens) {
				return errRefused
			}
			return nil
		})
		if late := time.Since(listens); err != nil || late < 0 || late > 10*time.Millisecond {
			t.Errorf("got %v, %v after the start", err, late)
		}
	})
}

func TestWaitGivesUpOnTimeWithTheLastRealReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := keepAsking(t.Context(), 30*time.Second, func(ctx context.Context) error {
			if time.Since(began) < 29*time.Second {
				return errRefused
			}
			<-ctx.Done()
			return ctx.Err()
		})
		if took := time.Since(began); !errors.Is(err, errRefused) || took != 30*time.Second {
			t.Errorf("got %v after %v", err, took)
		}
	})
}
