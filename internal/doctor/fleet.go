package doctor

import (
	"context"
	"fmt"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/redisdb"
)

// board reports what the pods have noted of incidents.
func (d *Doctor) board(ctx context.Context) []Finding {
	state, now, err := fleet.Read(ctx, redisdb.New(redisdb.Config{Redis: d.Redis, Prefix: d.Settings.KeyPrefix}))
	if err != nil {
		return []Finding{failed("breaker", "its state cannot be read", err)}
	}
	breaker := Finding{"breaker", OK, "refreshing is not stopped", ""}
	if why, wait := state.Breaker.Stopped(fleet.Idle, now); why != "" {
		breaker = Finding{
			"breaker", Problem,
			fmt.Sprintf("refreshing is stopped, because %s; %d grants are in doubt, and the next try is in %s", why, state.Breaker.Doubts, wait.Round(time.Second)),
			"Check Harvest's status. Valid tokens still serve, and refreshing resumes by itself. If Harvest is well again, `grants refresh USER` may show that sooner.",
		}
	}
	writeBacks := Finding{"write-backs", OK, "none in the last hour", ""}
	if n := state.RecentWriteBacks(now); n > 0 {
		writeBacks = Finding{
			"write-backs", Warning,
			fmt.Sprintf("pods have written back %d later states of grants, the last %s ago", n, now.Sub(state.WroteBackAt).Round(time.Second)),
			"Redis has lost writes, or something stores old tokens again. See HarvestGrantsWrittenBack in docs/monitoring.md.",
		}
	}
	return []Finding{breaker, writeBacks}
}
