package usage

import (
	"context"
	"fmt"
	"testing"
	"time"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
	"harvest-proxy/proxy"
)

func newMeter(r *testrig.Redis) *Meter {
	return NewMeter(Book{r.Client, ""}, metrics.New("").StoreErrors)
}

// stop sends what m has gathered.
func (m *Meter) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	m.Run(ctx)
}

func rowsIn(t *testing.T, r *testrig.Redis) []Row {
	return testrig.Must(Report{Book: Book{r.Client, ""}}.Rows(t.Context()))
}

var oneCall = proxy.Use{Payer: "user:alice", Caller: "web", Calls: 1}

func TestCountsOutlastAnOutageAndCountOnce(t *testing.T) {
	r := testrig.RealRedis(t)
	m := newMeter(r)
	m.Count(oneCall)
	m.stop()
	// Redis runs this batch when it thaws, though the pod has given up on it.
	r.Freeze()
	m.Count(oneCall)
	m.stop()
	m.Count(oneCall)
	r.Thaw()
	m.stop()
	if rows := rowsIn(t, r); len(rows) != 1 || rows[0] != (Row{Account: "user:alice", Caller: "web", Calls: 3}) {
		t.Errorf("got %+v", rows)
	}
}

func TestOnlyTheLastHourCounts(t *testing.T) {
	r := testrig.AnyRedis(t)
	for _, ago := range []time.Duration{0, 57 * time.Minute, 61 * time.Minute} {
		r.Do("ZADD", Book{}.minuteKey(minuteOf(time.Now().Add(-ago))), "1", "calls web account:1")
	}
	if rows := rowsIn(t, r); len(rows) != 1 || rows[0].Calls != 2 {
		t.Errorf("got %+v", rows)
	}
}

func TestWhatThereIsNoRoomForIsLumpedAndNothingIsLost(t *testing.T) {
	r := testrig.RealRedis(t)
	for pod := range 2 {
		m := newMeter(r)
		for i := range 2 * maxCounts {
			m.Count(proxy.Use{Payer: fmt.Sprint("account:", pod, "0", i), Caller: "web", Calls: 1})
		}
		if len(m.gathered) > maxCounts+2 {
			t.Errorf("the pod holds %d counts", len(m.gathered))
		}
		m.stop()
	}
	rows, sum := rowsIn(t, r), int64(0)
	for _, row := range rows {
		sum += row.Calls
	}
	if sum != 4*maxCounts || rows[len(rows)-1].Account != caller.Other {
		t.Errorf("%d calls in %d rows", sum, len(rows))
	}
	for _, key := range r.Client.Keys(t.Context(), "*").Val() {
		if r.Client.PTTL(t.Context(), key).Val() <= 0 || r.Client.ZCard(t.Context(), key).Val() > maxCounts+1 {
			t.Errorf("%s never expires, or is too large", key)
		}
	}
}
