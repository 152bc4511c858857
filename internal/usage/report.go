package usage

import (
	"cmp"
	"context"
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

// Rows returns the last hour's usage by account, each one's busiest caller first.
func (r Report) Rows(ctx context.Context) ([]Row, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	pipe, now := r.Redis.Pipeline(), minuteOf(time.Now())
	var minutes []*redis.ZSliceCmd
	for ago := range int64(Span / time.Minute) {
		minutes = append(minutes, pipe.ZRangeWithScores(ctx, r.minuteKey(now-ago), 0, -1))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, redisconn.Explain(err)
	}
	// The figures, by "CALLER PAYER".
	sums := map[string]map[string]int64{}
	for _, minute := range minutes {
		for _, z := range minute.Val() {
			member, _ := z.Member.(string)
			figure, whose, _ := strings.Cut(member, " ")
			if sums[whose] == nil {
				sums[whose] = map[string]int64{}
			}
			sums[whose][figure] += int64(z.Score)
		}
	}
	rows := []Row{}
	for whose, figures := range sums {
		rows = append(rows, r.row(whose, figures))
	}
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Caller, b.Caller))
	})
	return rows, nil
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
