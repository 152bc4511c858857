package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/store/redisdb"

	"github.com/redis/go-redis/v9"
)

// maxSkew is about where cool-downs and claims start to lose their meaning.
const maxSkew = 2 * time.Second

// redis checks each primary: that it takes the proxy's writes, and its own configuration. It reports whether Redis answers at all.
func (d *Doctor) redis(ctx context.Context) (findings []Finding, reachable bool) {
	primaries, err := d.primaries(ctx)
	if err != nil {
		return []Finding{failed("redis", "not reachable", err)}, false
	}
	findings = append(findings, Finding{"redis", OK, "reachable", ""})
	for _, primary := range primaries {
		for _, f := range append([]Finding{d.writable(ctx, primary)}, d.server(ctx, primary)...) {
			if primary.Address != "" {
				f.Detail = primary.Address + ": " + f.Detail
			}
			findings = append(findings, f)
		}
	}
	return findings, true
}

func (d *Doctor) primaries(ctx context.Context) ([]redisconn.Primary, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := redisconn.CheckWhole(ctx, d.Redis, d.Settings.KeyPrefix); err != nil {
		return nil, err
	}
	return redisconn.Primaries(ctx, d.Redis)
}

// failed is the finding for a call to Redis that has failed.
func failed(check, what string, err error) Finding {
	if explained, ok := errors.AsType[*problem.Error](err); ok && explained.Cause != nil {
		return Finding{check, Problem, what + ": " + explained.Cause.Error(), explained.Message}
	}
	return failed(check, what, redisconn.Explain(err))
}

func (d *Doctor) writable(ctx context.Context, primary redisconn.Primary) Finding {
	s := d.Settings
	db := redisdb.New(redisdb.Config{Redis: d.Redis, Prefix: s.KeyPrefix, WaitReplicas: int(s.WaitReplicas)})
	if err := db.Probe(ctx, s.KeyPrefix+"doctor:{"+primary.Tag+"}"+rand.Text()); err != nil {
		return failed("redis", "not writable", err)
	}
	return Finding{"redis", OK, "writable", ""}
}

func (d *Doctor) server(ctx context.Context, server redis.Cmdable) []Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	// INFO is open on many hosted servers that keep CONFIG shut. What neither gives stays empty.
	facts := map[string]string{}
	for line := range strings.Lines(server.Info(ctx).Val()) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		facts[name] = value
	}
	findings := []Finding{
		persistence(facts["aof_enabled"], server.ConfigGet(ctx, "appendfsync").Val()["appendfsync"]),
		eviction(facts["maxmemory_policy"]),
		clock(func() (time.Time, error) { return server.Time(ctx).Result() }),
	}
	if replicas, err := strconv.Atoi(facts["connected_slaves"]); err == nil && replicas < int(d.Settings.WaitReplicas) {
		findings = append(findings, Finding{"replicas", Problem, fmt.Sprintf("%d connected, too few for any grant to count as saved", replicas),
			"Add replicas, or lower REDIS_WAIT_REPLICAS."})
	}
	return findings
}

func persistence(aofEnabled, fsync string) Finding {
	const fix = "Set `appendonly yes` and `appendfsync always`."
	switch {
	case aofEnabled == "":
		return unknown("persistence", "INFO")
	case aofEnabled != "1":
		return Finding{"persistence", Warning, "there is no append-only file, so a restart loses every grant refreshed since the last snapshot", fix}
	case fsync == "":
		return Finding{"persistence", Warning, "the append-only file is on, but this Redis user cannot read appendfsync",
			"Check by hand that it is `always`, or run doctor as a user with CONFIG GET."}
	case fsync != "always":
		return Finding{"persistence", Warning, "appendfsync is " + fsync + ", so a machine's failure loses its last refreshes", fix}
	default:
		return Finding{"persistence", OK, "the append-only file is on, and synced at each write", ""}
	}
}

func eviction(policy string) Finding {
	const fix = "Set `maxmemory-policy noeviction`."
	switch {
	case policy == "":
		return unknown("eviction", "INFO")
	case strings.HasPrefix(policy, "allkeys"):
		return Finding{"eviction", Problem, "the policy " + policy + " drops grants when memory is full", fix}
	case policy != "noeviction":
		return Finding{"eviction", Warning, "the policy " + policy + " spares grants, but drops leases when memory is full", fix}
	default:
		return Finding{"eviction", OK, "noeviction", ""}
	}
}

func clock(redisTime func() (time.Time, error)) Finding {
	before := time.Now()
	theirs, err := redisTime()
	if err != nil {
		return unknown("clock", "TIME")
	}
	// Only what the round trip cannot account for is skew.
	if skew := max(before.Sub(theirs), time.Until(theirs)); skew > maxSkew {
		return Finding{"clock", Problem, fmt.Sprintf("this machine and Redis differ by %s", skew.Round(time.Second)), "Run NTP on both machines."}
	}
	return Finding{"clock", OK, fmt.Sprintf("within %s of Redis's", maxSkew), ""}
}

func unknown(check, command string) Finding {
	return Finding{check, Warning, "not checked, since " + command + " does not tell this Redis user", "Allow " + command + ", or check by hand against docs/redis.md."}
}
