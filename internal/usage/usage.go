// Package usage counts, over the whole fleet, what each caller takes of each account's
// rate limit. Redis has a sorted set for each minute, whose members are "FIGURE CALLER PAYER".
package usage

import (
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/caller"
)

// Span is how far back usage goes.
const Span = time.Hour

// The figures that are counted.
const (
	calls    = "calls"
	reports  = "reports"
	waited   = "waited" // in microseconds
	refusals = "refusals"
)

// A Book is where the fleet's usage is written down.
type Book struct {
	Redis     redis.Cmdable
	KeyPrefix string
}

// key has a Cluster hash tag, so that one script can touch any of them.
func (b Book) key(name string) string { return b.KeyPrefix + "{usage}:" + name }

func (b Book) minuteKey(minute int64) string { return b.key(strconv.FormatInt(minute, 10)) }

func minuteOf(t time.Time) int64 { return t.Unix() / 60 }

// A count names one figure of one caller and account in one minute.
type count struct {
	minute                int64
	figure, caller, payer string
}

func (c count) member() string { return c.figure + " " + c.caller + " " + c.payer }

// lumped is where c goes when there is no room to tell it apart.
func (c count) lumped() count { return count{c.minute, c.figure, caller.Other, caller.Other} }
