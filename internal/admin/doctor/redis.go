package doctor

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/redisdb"
)

// maxSkew is how far this machine's clock may be from Redis's. Beyond about this much, the times that
// pods write for each other, such as the end of a cool-down, start to lose their meaning.
const maxSkew = 2 * time.Second

// checkRedis checks that each primary takes the proxy's writes and is configured safely.
// It also reports whether Redis responds at all.
func (d *Doctor) checkRedis(ctx context.Context) (findings []Finding, reachable bool) {
	primaries, err := d.primaries(ctx)
	if err != nil {
		return []Finding{redisFailed("redis", "not reachable", err)}, false
	}
	findings = append(findings, passed("redis", "reachable"))
	for _, primary := range primaries {
		primaryFindings := []Finding{d.checkWritable(ctx, primary)}
		primaryFindings = append(primaryFindings, d.checkServer(ctx, primary)...)
		for _, finding := range primaryFindings {
			if primary.Address != "" {
				finding.Detail = primary.Address + ": " + finding.Detail
			}
			findings = append(findings, finding)
		}
	}
	return findings, true
}

// primaries returns the one primary, or all those of a Cluster. It fails if a Cluster is being used as a single server.
func (d *Doctor) primaries(ctx context.Context) ([]redisconn.Primary, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := redisconn.CheckSlotCoverage(ctx, d.Redis, d.Settings.KeyPrefix); err != nil {
		return nil, err
	}
	return redisconn.Primaries(ctx, d.Redis)
}

// checkWritable writes a key of its own, which the primary's hash tag places on that primary.
func (d *Doctor) checkWritable(ctx context.Context, primary redisconn.Primary) Finding {
	prefix := d.Settings.KeyPrefix
	db := redisdb.New(redisdb.Config{Redis: d.Redis, Prefix: prefix, WaitReplicas: int(d.Settings.WaitReplicas)})
	key := prefix + "doctor:{" + primary.Tag + "}" + rand.Text()
	if err := db.Probe(ctx, key); err != nil {
		return redisFailed("redis", "not writable", err)
	}
	return passed("redis", "writable")
}

// checkServer checks one server's configuration, clock and replicas.
func (d *Doctor) checkServer(ctx context.Context, server redis.Cmdable) []Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	// Many hosted servers allow INFO but not CONFIG, so CONFIG is asked only for what INFO lacks.
	// A value that cannot be read stays empty.
	info := parseInfo(server.Info(ctx).Val())
	config := server.ConfigGet(ctx, "appendfsync").Val()
	serverTime := func() (time.Time, error) { return server.Time(ctx).Result() }
	findings := []Finding{
		checkPersistence(info["aof_enabled"], config["appendfsync"]),
		checkEviction(info["maxmemory_policy"]),
		checkClock(serverTime),
	}
	replicas, err := strconv.Atoi(info["connected_slaves"])
	if err == nil && replicas < int(d.Settings.WaitReplicas) {
		findings = append(findings, failed("replicas",
			fmt.Sprintf("%d connected, too few for any grant to count as saved", replicas),
			"Add replicas, or lower REDIS_WAIT_REPLICAS."))
	}
	return findings
}

// parseInfo returns the "name:value" lines of INFO's output.
func parseInfo(output string) map[string]string {
	info := map[string]string{}
	for line := range strings.Lines(output) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[name] = value
	}
	return info
}

func checkPersistence(aofEnabled, fsync string) Finding {
	const fix = "Set `appendonly yes` and `appendfsync always`."
	switch {
	case aofEnabled == "":
		return notChecked("persistence", "INFO")
	case aofEnabled != "1":
		return warned("persistence",
			"there is no append-only file, so a restart loses every grant refreshed since the last snapshot", fix)
	case fsync == "":
		return warned("persistence",
			"the append-only file is on, but this Redis user cannot read appendfsync",
			"Check by hand that it is `always`, or run doctor as a user with CONFIG GET.")
	case fsync != "always":
		return warned("persistence", "appendfsync is "+fsync+", so a machine's failure loses its last refreshes", fix)
	default:
		return passed("persistence", "the append-only file is on, and synced at each write")
	}
}

func checkEviction(policy string) Finding {
	const fix = "Set `maxmemory-policy noeviction`."
	switch {
	case policy == "":
		return notChecked("eviction", "INFO")
	case strings.HasPrefix(policy, "allkeys"):
		return failed("eviction", "the policy "+policy+" drops grants when memory is full", fix)
	case policy != "noeviction":
		return warned("eviction", "the policy "+policy+" spares grants, but drops leases when memory is full", fix)
	default:
		return passed("eviction", "noeviction")
	}
}

func checkClock(serverTime func() (time.Time, error)) Finding {
	before := time.Now()
	theirs, err := serverTime()
	after := time.Now()
	if err != nil {
		return notChecked("clock", "TIME")
	}
	// Only what the round trip cannot account for is skew.
	skew := max(before.Sub(theirs), theirs.Sub(after))
	if skew > maxSkew {
		detail := fmt.Sprintf("this machine and Redis differ by %s", skew.Round(time.Second))
		return failed("clock", detail, "Run NTP on both machines.")
	}
	return passed("clock", fmt.Sprintf("within %s of Redis's", maxSkew))
}

// notChecked returns the finding for a check that needs a command which this Redis user may not run.
func notChecked(check, command string) Finding {
	return warned(check,
		"not checked, since "+command+" does not tell this Redis user",
		"Allow "+command+", or check by hand against docs/redis.md.")
}
