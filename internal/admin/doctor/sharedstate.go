package doctor

import (
	"context"
	"fmt"
	"time"

	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sharedstate"
)

// checkSharedState reports the incidents that pods have recorded in Redis. The first finding is about the
// circuit breaker. The second is about write-backs, and is left out if the state cannot be read.
func (d *Doctor) checkSharedState(ctx context.Context) []Finding {
	db := redisdb.New(redisdb.Config{Redis: d.Redis, Prefix: d.Settings.KeyPrefix})
	state, now, err := sharedstate.Read(ctx, db)
	if err != nil {
		return []Finding{redisFailed("breaker", "its state cannot be read", err)}
	}

	breaker := passed("breaker", "refreshing is not stopped")
	if why, wait := state.Breaker.Stopped(sharedstate.Background, now); why != "" {
		detail := fmt.Sprintf("refreshing is stopped, because %s; the outcome for %d grants is unknown, and the next try is in %s",
			why, state.Breaker.UnknownOutcomes, wait.Round(time.Second))
		breaker = failed("breaker", detail,
			"Check Harvest's status. Valid tokens still serve, and refreshing resumes by itself. "+
				"If Harvest is well again, `grants refresh USER` may show that sooner.")
	}

	writeBacks := passed("write-backs", "none in the last hour")
	if count := state.RecentWriteBacks(now); count > 0 {
		detail := fmt.Sprintf("pods have written back %d later states of grants, the last %s ago",
			count, now.Sub(state.WroteBackAt).Round(time.Second))
		writeBacks = warned("write-backs", detail,
			"Redis has lost writes, or something stores old tokens again. See HarvestGrantsWrittenBack in docs/monitoring.md.")
	}
	return []Finding{breaker, writeBacks}
}
