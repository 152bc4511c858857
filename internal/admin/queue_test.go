package admin

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestQueuedRoutesRunAFewAtATimeAndRefuseWhatWaitsTooLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := queued(newQueue(), func(*http.Request, []byte) (bool, error) {
			time.Sleep(15 * time.Second)
			return true, nil
		})
		var served, refused atomic.Int64
		var crowd sync.WaitGroup
		for range 3 * maxRunning {
			crowd.Go(func() {
				ran, err := slow(httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), nil)
				if ran {
					served.Add(1)
				} else if errors.Is(err, errQueueTooLong) {
					refused.Add(1)
				}
			})
		}
		crowd.Wait()
		if served.Load() != 2*maxRunning || refused.Load() != maxRunning {
			t.Errorf("%d served and %d refused", served.Load(), refused.Load())
		}
	})
}
