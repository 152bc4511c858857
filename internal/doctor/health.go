package doctor

import (
	"cmp"
	"context"
	"slices"
)

// Health makes the few checks whose results change while a fleet runs. It
// returns the worst finding about Redis, and the worst about refreshing.
func (d *Doctor) Health(ctx context.Context) (ofRedis, ofRefreshing Finding) {
	primaries, err := d.primaries(ctx)
	if err != nil {
		return failed("redis", "not reachable", err), redisStopsRefreshing
	}
	for _, primary := range primaries {
		if writable := d.writable(ctx, primary); writable.Level != OK {
			return writable, redisStopsRefreshing
		}
	}
	ofRedis = Finding{"redis", OK, "reachable and writable", ""}
	board := d.board(ctx)
	return worst(append([]Finding{ofRedis}, board[1:]...)...), worst(board[0], d.client())
}

var redisStopsRefreshing = Finding{
	"breaker", Problem, "no grant is refreshed while Redis cannot be used",
	"Grants that pods already hold keep working until their tokens expire. Do not restart the pods.",
}

// worst returns the first of the findings that have the worst level.
func worst(findings ...Finding) Finding {
	levels := []Level{OK, Warning, Problem}
	return slices.MaxFunc(findings, func(a, b Finding) int {
		return cmp.Compare(slices.Index(levels, a.Level), slices.Index(levels, b.Level))
	})
}
