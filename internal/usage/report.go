package usage

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/redisconn"

	"github.com/redis/go-redis/v9"
)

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

// A Report reads the Book. Quota is how many calls an account may make in Span, or zero for any number.
type Report struct {
	Book
	Quota float64
}

// Minutes is how many minutes Span has.
const Minutes = int(Span / time.Minute)

// A Series is a Row with its calls in each minute. The last minute is the one under way.
type Series struct {
	Row
	ByMinute [Minutes]int32
}

// Rows returns the last hour's usage by account, each one's busiest caller first.
func (r Report) Rows(ctx context.Context) ([]Row, error) {
	all, err := r.Series(ctx)
	rows := make([]Row, len(all))
	for i, series := range all {
		rows[i] = series.Row
	}
	return rows, err
}

// Series is Rows, minute by minute.
func (r Report) Series(ctx context.Context) ([]*Series, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	pipe, first := r.Redis.Pipeline(), minuteOf(time.Now().Add(time.Minute-Span))
	var minutes [Minutes]*redis.ZSliceCmd
	for i := range minutes {
		minutes[i] = pipe.ZRangeWithScores(ctx, r.minuteKey(first+int64(i)), 0, -1)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, redisconn.Explain(err)
	}
	// These are by "CALLER PAYER".
	sums, series := map[string]map[string]int64{}, map[string]*Series{}
	for i, minute := range minutes {
		for _, z := range minute.Val() {
			member, _ := z.Member.(string)
			figure, whose, _ := strings.Cut(member, " ")
			if sums[whose] == nil {
				sums[whose], series[whose] = map[string]int64{}, &Series{}
			}
			if sums[whose][figure] += int64(z.Score); figure == calls {
				series[whose].ByMinute[i] = int32(z.Score)
			}
		}
	}
	for whose, figures := range sums {
		series[whose].Row = r.row(whose, figures)
	}
	return slices.SortedFunc(maps.Values(series), func(a, b *Series) int {
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Caller, b.Caller))
	}), nil
}

func (r Report) row(whose string, figures map[string]int64) Row {
	caller, payer, _ := strings.Cut(whose, " ")
	row := Row{
		Account: strings.TrimPrefix(payer, "account:"), Caller: caller, Calls: figures[calls], Reports: figures[reports],
		WaitedSeconds: float64(figures[waited]/1000) / 1000, Refusals: figures[refusals],
	}
	if r.Quota > 0 {
		row.Share = new(math.Round(1e6*float64(row.Calls)/r.Quota) / 1e6)
	}
	return row
}
