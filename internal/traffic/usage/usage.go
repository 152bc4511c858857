// Package usage counts, over all pods, what each caller takes of each account's rate limit.
//
// Each pod's Meter adds up its requests in memory, and sends the sums to Redis every few
// seconds. Redis has a sorted set for each minute, whose members are "STAT CALLER PAYER"
// and whose scores are the sums. A payer is whose limit a request counts against:
// "account:ID", or "user:NAME" where the account is not known. A Report reads the last hour.
package usage

import (
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
)

// Span is how far back usage goes.
const Span = time.Hour

// The statistics that are kept for each caller and payer.
const (
	statCalls    = "calls"
	statReports  = "reports"
	statWaited   = "waited" // in microseconds
	statRefusals = "refusals"
)

// A Store says where in Redis usage is kept.
type Store struct {
	Redis     redis.Cmdable
	KeyPrefix string
}

// key returns a key with a Cluster hash tag, so that one script can touch all of the package's keys.
func (s Store) key(name string) string { return s.KeyPrefix + "{usage}:" + name }

func (s Store) minuteKey(minute int64) string { return s.key(strconv.FormatInt(minute, 10)) }

func minuteOf(t time.Time) int64 { return t.Unix() / 60 }

// A counter names one statistic of one caller and payer in one minute.
type counter struct {
	minute              int64
	stat, caller, payer string
}

// member returns c's name in its minute's sorted set.
func (c counter) member() string { return c.stat + " " + c.caller + " " + c.payer }

// overflow returns the counter that takes c's amount when there is no room for c itself.
func (c counter) overflow() counter {
	return counter{minute: c.minute, stat: c.stat, caller: naming.OtherCaller, payer: naming.OtherCaller}
}
