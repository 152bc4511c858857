package usage

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
)

// readTimeout bounds the reading of a report from Redis.
const readTimeout = 5 * time.Second

// A Row is one caller's use of one account over the last hour.
type Row struct {
	// Account is an id, or "user:NAME" where the account is not known.
	Account string `json:"account"`
	Caller  string `json:"caller"`
	// Calls includes Reports.
	Calls   int64 `json:"calls"`
	Reports int64 `json:"reports"`
	// Share is Calls as a fraction of the hour's quota. It is nil if the limit is off.
	Share         *float64 `json:"share"`
	WaitedSeconds float64  `json:"waited_seconds"`
	Refusals      int64    `json:"refusals"`
}

// A Report reads the usage in a Store.
type Report struct {
	Store
	// Quota is how many calls an account may make in Span, or zero for any number.
	Quota float64
}

// Minutes is how many minutes Span has.
const Minutes = int(Span / time.Minute)

// A Series is a Row with its calls in each minute. The last minute is the one under way.
type Series struct {
	Row
	ByMinute [Minutes]int32
}

// Rows returns the last hour's usage, sorted by account, with each account's busiest caller first.
func (r Report) Rows(ctx context.Context) ([]Row, error) {
	all, err := r.Series(ctx)
	rows := make([]Row, len(all))
	for i, series := range all {
		rows[i] = series.Row
	}
	return rows, err
}

// Series is like Rows, with each row's calls minute by minute.
func (r Report) Series(ctx context.Context) ([]*Series, error) {
	minutes, err := r.readMinutes(ctx)
	if err != nil {
		return nil, err
	}
	// Both maps are keyed by "CALLER PAYER".
	series := map[string]*Series{}
	totals := map[string]map[string]int64{}
	for i, minute := range minutes {
		for _, entry := range minute.Val() {
			member, _ := entry.Member.(string)
			stat, owner, _ := strings.Cut(member, " ")
			if series[owner] == nil {
				series[owner] = &Series{}
				totals[owner] = map[string]int64{}
			}
			totals[owner][stat] += int64(entry.Score)
			if stat == statCalls {
				series[owner].ByMinute[i] = int32(entry.Score)
			}
		}
	}
	for owner, stats := range totals {
		series[owner].Row = r.newRow(owner, stats)
	}
	return slices.SortedFunc(maps.Values(series), compareSeries), nil
}

// readMinutes reads the sorted set of each minute in Span, oldest first.
func (r Report) readMinutes(ctx context.Context) ([]*redis.ZSliceCmd, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	first := minuteOf(time.Now().Add(time.Minute - Span))
	pipe := r.Redis.Pipeline()
	minutes := make([]*redis.ZSliceCmd, Minutes)
	for i := range minutes {
		minutes[i] = pipe.ZRangeWithScores(ctx, r.minuteKey(first+int64(i)), 0, -1)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, redisconn.Explain(err)
	}
	return minutes, nil
}

// newRow returns the row of owner, which is "CALLER PAYER", from its total for each statistic.
func (r Report) newRow(owner string, stats map[string]int64) Row {
	caller, payer, _ := strings.Cut(owner, " ")
	waitedMilliseconds := stats[statWaited] / 1000
	row := Row{
		Account:       strings.TrimPrefix(payer, "account:"),
		Caller:        caller,
		Calls:         stats[statCalls],
		Reports:       stats[statReports],
		WaitedSeconds: float64(waitedMilliseconds) / 1000,
		Refusals:      stats[statRefusals],
	}
	if r.Quota > 0 {
		// The share is rounded to six decimal places.
		row.Share = new(math.Round(1e6*float64(row.Calls)/r.Quota) / 1e6)
	}
	return row
}

func compareSeries(a, b *Series) int {
	return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Caller, b.Caller))
}
