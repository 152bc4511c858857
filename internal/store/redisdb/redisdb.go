// Package redisdb holds every key name, script and Redis call of the token
// store. It moves values, and does not know what they mean.
//
// Under the key prefix, each user has three keys:
//
//	grant:{USER}    the record
//	history:{USER}  its history
//	lease:{USER}    the lease on its refresh
//
// The keys that are about all users start with "{index}:". They are the queues and sets that
// lua/index.lua lists, the shared state, and the leases on events and on the repair scan.
//
// Every call has a time limit, and its error is a problem.Error that holds no secret.
package redisdb

import (
	"context"
	"embed"
	"errors"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/records"
)

// callTimeout bounds one call to Redis.
const callTimeout = time.Second

//go:embed lua
var luaFiles embed.FS

// go-redis re-sends a script after a broken connection, so each is safe to run twice.
var (
	swapScript      = script("swap")
	readScript      = script("read")
	acquireScript   = script("acquire")
	releaseScript   = script("release")
	indexScript     = script("index")
	countScript     = script("count")
	claimScript     = script("claim")
	makeDueScript   = script("makedue")
	deleteScript    = script("delete")
	readStateScript = script("readstate")
	probeScript     = script("probe")
	swapStateScript = script("swapstate")
)

func script(name string) *redis.Script {
	source, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return redis.NewScript(string(source))
}

// A DB is the token store's keys in one Redis. Each of its parts implements the interface of a package that uses it.
type DB struct {
	Records
	Index
	Leases
	SharedState
}

// New returns a DB. It makes no call to Redis.
func New(cfg Config) DB {
	c := &client{Config: cfg}
	return DB{
		Records:     Records{client: c},
		Index:       Index{client: c},
		Leases:      Leases{client: c},
		SharedState: SharedState{client: c},
	}
}

// A client names keys and makes calls with a time limit.
type client struct{ Config }

// Config says where the keys are.
type Config struct {
	// Redis must honour context deadlines, and read from primaries only.
	Redis redis.UniversalClient
	// Prefix starts every key.
	Prefix string
	// WaitReplicas is how many replicas must acknowledge a record.
	WaitReplicas int
	// Errors counts the calls that fail. It may be nil.
	Errors prometheus.Counter
}

// The braces are Cluster hash tags: keys that one script touches share a slot.
func (db *client) grantKey(user string) string   { return db.Prefix + "grant:{" + user + "}" }
func (db *client) historyKey(user string) string { return db.Prefix + "history:{" + user + "}" }
func (db *client) leaseKey(user string) string   { return db.Prefix + "lease:{" + user + "}" }
func (db *client) indexKey(name string) string   { return db.Prefix + "{index}:" + name }

// call makes one call to Redis within callTimeout, and turns its failure into a problem.Error.
func call[T any](ctx context.Context, db *client, do func(context.Context) (T, error)) (T, error) {
	return callWithin(ctx, db, callTimeout, do)
}

func callWithin[T any](ctx context.Context, db *client, timeout time.Duration, do func(context.Context) (T, error)) (T, error) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	result, err := do(bounded)
	return result, db.explain(ctx, err)
}

// explain turns the failure of a call into a problem.Error, and counts it if it is Redis's. ctx is the caller's.
func (db *client) explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(ctx.Err(), context.Canceled):
		// The caller gave up, which is not Redis's failure.
		return records.ErrClosed
	case isWrongType(err):
		return errWrongType
	}
	if db.Errors != nil && !records.AdoptionTimedOut(ctx) {
		db.Errors.Inc()
	}
	return redisconn.Explain(err)
}

// parseTime reads the two fields that TIME gives.
func parseTime(seconds, microseconds string) time.Time {
	// Redis writes both as plain integers.
	s, _ := strconv.ParseInt(seconds, 10, 64)
	us, _ := strconv.ParseInt(microseconds, 10, 64)
	return time.Unix(s, us*1000)
}

// runInt runs a script whose result is a number.
func (db *client) runInt(ctx context.Context, script *redis.Script, keys []string, args ...string) (int, error) {
	return call(ctx, db, func(ctx context.Context) (int, error) {
		return script.Run(ctx, db.Redis, keys, args).Int()
	})
}
