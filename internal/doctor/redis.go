package doctor

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/secret"
)

const (
	aclFix = "Give the Redis user the commands and keys that docs/redis.md lists."
	// maxSkew is about where cool-downs and claims start to lose their meaning.
	maxSkew = 2 * time.Second
)

func (d *Doctor) reachable(ctx context.Context) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	// Not PING, which the least ACL leaves out.
	if err := d.Redis.Get(ctx, d.probeKey()).Err(); !errors.Is(err, redis.Nil) && err != nil {
		return Finding{"redis", Problem, "not reachable: " + secret.Unquoted(err).Error(),
			"Check that Redis runs, and check REDIS_URL, REDIS_MODE, REDIS_PASSWORD and REDIS_CA_FILE."}
	}
	return Finding{"redis", OK, "reachable", ""}
}

func (d *Doctor) probeKey() string { return d.Settings.KeyPrefix + "doctor:" + rand.Text() }

// writable writes as the proxy does, from a script.
func (d *Doctor) writable(ctx context.Context) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := d.Redis.Eval(ctx, probeScript, []string{d.probeKey()}).Err(); err != nil {
		return Finding{"redis", Problem, "not writable: " + secret.Unquoted(err).Error(),
			"Point REDIS_URL at the primary, and check its free memory, disk and min-replicas-to-write. " + aclFix}
	}
	return Finding{"redis", OK, "writable", ""}
}

//go:embed probe.lua
var probeScript string

// servers checks each primary's own configuration.
func (d *Doctor) servers(ctx context.Context) (findings []Finding) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	cluster, ok := d.Redis.(*redis.ClusterClient)
	if !ok {
		return d.server(ctx, d.Redis)
	}
	var mu sync.Mutex
	err := cluster.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error {
		found := d.server(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		for _, f := range found {
			f.Detail = node.Options().Addr + ": " + f.Detail
			findings = append(findings, f)
		}
		return nil
	})
	if err != nil {
		return []Finding{{"redis", Problem, "the Cluster's nodes are not known: " + secret.Unquoted(err).Error(), aclFix}}
	}
	slices.SortStableFunc(findings, func(a, b Finding) int { return cmp.Or(cmp.Compare(a.Check, b.Check), cmp.Compare(a.Detail, b.Detail)) })
	return findings
}

func (d *Doctor) server(ctx context.Context, server redis.Cmdable) []Finding {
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
