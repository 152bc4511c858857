package redisconn

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestHedgeTakesTheFirstResponseAndWaitsForNoSilentServer(t *testing.T) {
	for _, test := range []struct {
		servers, wantFrom, wantErr string
		wantAsked                  int64
		wantTime                   time.Duration
	}{
		{servers: "well silent silent", wantFrom: "well", wantAsked: 1},
		{servers: "silent silent well", wantFrom: "well", wantAsked: 3, wantTime: hedgeDelay},
		{servers: "down silent well", wantFrom: "well", wantAsked: 3},
		{servers: "slow silent down", wantFrom: "slow", wantAsked: 3, wantTime: 5 * hedgeDelay},
		{servers: "down down", wantErr: "refused\nrefused", wantAsked: 2},
		{servers: "silent down", wantErr: "refused\ncontext deadline exceeded", wantAsked: 2, wantTime: time.Second},
	} {
		t.Run(test.servers, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var asked atomic.Int64
				ask := func(ctx context.Context, server string) (string, error) {
					asked.Add(1)
					switch server {
					case "down":
						return "", errors.New("refused")
					case "silent":
						<-ctx.Done()
						return "", ctx.Err()
					case "slow":
						time.Sleep(5 * hedgeDelay)
					}
					return server, nil
				}
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				began := time.Now()
				got, err := hedge(ctx, strings.Fields(test.servers), ask)
				synctest.Wait()

				if got.from != test.wantFrom || got.value != test.wantFrom {
					t.Errorf("got %v and the error %v", got, err)
				}
				if err != nil && !strings.HasPrefix(err.Error(), test.wantErr) {
					t.Errorf("got the error %q", err)
				}
				if asked.Load() != test.wantAsked || time.Since(began) != test.wantTime {
					t.Errorf("%d servers were asked, in %s", asked.Load(), time.Since(began))
				}
			})
		})
	}
}
