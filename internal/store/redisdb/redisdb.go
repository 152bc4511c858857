// Package redisdb holds every key name, script and Redis call of the token
// store. It moves values, and does not know what they mean.
package redisdb

import (
	"context"
	"embed"
	"errors"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/store/records"
)

// callTimeout bounds one call to Redis.
const callTimeout = time.Second

//go:embed lua
var luaFiles embed.FS

// go-redis re-sends a script after a broken connection, so each is safe to run twice.
var (
	swapScript      = script("swap")
	lookScript      = script("look")
	takeScript      = script("take")
	releaseScript   = script("release")
	indexScript     = script("index")
	countScript     = script("count")
	claimScript     = script("claim")
	hastenScript    = script("hasten")
	deleteScript    = script("delete")
	readBoardScript = script("readboard")
	probeScript     = script("probe")
	swapBoardScript = script("swapboard")
)

func script(name string) *redis.Script {
	source, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return redis.NewScript(string(source))
}

// A DB is the token store's keys in one Redis. Its parts share nothing but the way there.
type DB struct {
	Records
	Index
	Leases
	Board
}

// New returns a DB. It makes no call to Redis.
func New(cfg Config) DB {
	c := &conn{cfg}
	return DB{Records{c}, Index{c}, Leases{c}, Board{c}}
}

// A conn names keys and makes bounded calls.
type conn struct{ Config }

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
func (db *conn) grantKey(user string) string   { return db.Prefix + "grant:{" + user + "}" }
func (db *conn) historyKey(user string) string { return db.Prefix + "history:{" + user + "}" }
func (db *conn) leaseKey(user string) string   { return db.Prefix + "lease:{" + user + "}" }
func (db *conn) indexKey(name string) string   { return db.Prefix + "{index}:" + name }

// ask makes one bounded call to Redis, and explains its failure.
func ask[T any](ctx context.Context, db *conn, call func(context.Context) (T, error)) (T, error) {
	return askWithin(ctx, db, callTimeout, call)
}

func askWithin[T any](ctx context.Context, db *conn, timeout time.Duration, call func(context.Context) (T, error)) (T, error) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	result, err := call(bounded)
	switch {
	case err == nil:
		return result, nil
	case errors.Is(ctx.Err(), context.Canceled):
		return result, records.ErrClosed
	case mistyped(err):
		return result, errMistyped
	}
	if db.Errors != nil {
		db.Errors.Inc()
	}
	return result, redisconn.Explain(err)
}

// timeOf reads the two fields that TIME gives.
func timeOf(seconds, microseconds string) time.Time {
	// Redis writes both as plain integers.
	s, _ := strconv.ParseInt(seconds, 10, 64)
	us, _ := strconv.ParseInt(microseconds, 10, 64)
	return time.Unix(s, us*1000)
}

// run asks for a script whose result is a number.
func (db *conn) run(ctx context.Context, script *redis.Script, keys []string, args ...string) (int, error) {
	return ask(ctx, db, func(ctx context.Context) (int, error) { return script.Run(ctx, db.Redis, keys, args).Int() })
}
