package doctor

import "context"

// refreshingNeedsRedis is the finding about refreshing while Redis cannot be used.
var refreshingNeedsRedis = failed("breaker",
	"no grant is refreshed while Redis cannot be used",
	"Grants that pods already hold keep working until their tokens expire. Do not restart the pods.")

// Health makes the few checks whose results can change while the pods run. It returns the worst finding
// about Redis, and the worst about refreshing.
func (d *Doctor) Health(ctx context.Context) (redisHealth, refreshHealth Finding) {
	primaries, err := d.primaries(ctx)
	if err != nil {
		return redisFailed("redis", "not reachable", err), refreshingNeedsRedis
	}
	for _, primary := range primaries {
		writable := d.checkWritable(ctx, primary)
		if writable.Level != OK {
			return writable, refreshingNeedsRedis
		}
	}

	shared := d.checkSharedState(ctx)
	breaker := shared[0]
	// Write-backs count against Redis, since they show that it has lost writes.
	writeBacks := shared[1:]
	redisFindings := append([]Finding{passed("redis", "reachable and writable")}, writeBacks...)
	return worst(redisFindings...), worst(breaker, d.checkClientSecret())
}
