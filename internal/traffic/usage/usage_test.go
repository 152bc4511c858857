package usage

import (
	"context"
	"fmt"
	"testing"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

func newMeter(r *testrig.Redis) *Meter {
	return NewMeter(Store{r.Client, ""}, metrics.New("").StoreErrors)
}

// stop sends what m has gathered.
func (m *Meter) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	m.Run(ctx)
}

func rowsIn(t *testing.T, r *testrig.Redis) []Row {
	return testrig.Must(Report{Store: Store{r.Client, ""}}.Rows(t.Context()))
}

var oneCall = Use{Payer: "user:alice", Caller: "web", Calls: 1}

func TestCountsOutlastAnOutageAndCountOnce(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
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
		r.Do("ZADD", Store{}.minuteKey(minuteOf(time.Now().Add(-ago))), "1", "calls web account:1")
	}
	if rows := rowsIn(t, r); len(rows) != 1 || rows[0].Calls != 2 {
		t.Errorf("got %+v", rows)
	}
}

func TestWhatThereIsNoRoomForGoesToOtherAndNothingIsLost(t *testing.T) {
	r := testrig.RealRedis(t)
	for pod := range 2 {
		m := newMeter(r)
		for i := range 2 * maxCounters {
			m.Count(Use{Payer: fmt.Sprint("account:", pod, "0", i), Caller: "web", Calls: 1})
		}
		if len(m.counts) > maxCounters+2 {
			t.Errorf("the pod holds %d counts", len(m.counts))
		}
		m.stop()
	}
	rows, sum := rowsIn(t, r), int64(0)
	for _, row := range rows {
		sum += row.Calls
	}
	if sum != 4*maxCounters || rows[len(rows)-1].Account != naming.OtherCaller {
		t.Errorf("%d calls in %d rows", sum, len(rows))
	}
	for _, key := range r.Client.Keys(t.Context(), "*").Val() {
		if r.Client.PTTL(t.Context(), key).Val() <= 0 || r.Client.ZCard(t.Context(), key).Val() > maxCounters+1 {
			t.Errorf("%s never expires, or is too large", key)
		}
	}
}
