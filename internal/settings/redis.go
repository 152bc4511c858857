package settings

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// go-redis's defaults suit a large server: they stall for tens of seconds, and
// keep many connections with large buffers. REDIS_URL's options override these.
const (
	redisTimeout    = time.Second
	redisPoolSize   = 8
	redisBufferSize = 4 << 10
	// RESP2 has all that the proxy uses, and no push messages to look out for.
	redisProtocol = 2
)

// NewRedis returns a client for the configured Redis. It connects on first use.
func (s *Settings) NewRedis() redis.UniversalClient { return s.redisOptions(InvalidError{})() }

// redisOptions reads the Redis settings into a function that makes the client.
// A parser's error quotes the URL with its password, so none is passed on.
func (s *Settings) redisOptions(bad InvalidError) func() redis.UniversalClient {
	address, password := s.RedisURL.Reveal(), s.RedisPassword.Reveal()
	noMaintenance := &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	const replicaReads = "must not send reads to replicas, which may hold a spent refresh token"
	switch s.RedisMode {
	case "standalone":
		o, err := redis.ParseURL(address)
		if bad.require(err == nil, "REDIS_URL", "must be like redis://[USER:PASSWORD@]HOST:PORT[/DB], with special characters percent-escaped"); err != nil {
			return nil
		}
		o.Password, o.MaintNotificationsConfig = cmp.Or(password, o.Password), noMaintenance
		s.trust(o.TLSConfig, bad)
		tuning{
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		}.apply()
		return func() redis.UniversalClient { return redis.NewClient(o) }
	case "sentinel":
		o, err := redis.ParseFailoverURL(address)
		if bad.require(err == nil && o.MasterName != "", "REDIS_URL", "must be like redis://SENTINEL:PORT?master_name=NAME&addr=SENTINEL2:PORT"); err != nil {
			return nil
		}
		bad.require(!o.ReplicaOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", replicaReads)
		o.Password = cmp.Or(password, o.Password)
		s.trust(o.TLSConfig, bad)
		tuning{
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		}.apply()
		return func() redis.UniversalClient { return redis.NewFailoverClient(o) }
	case "cluster":
		o, err := redis.ParseClusterURL(address)
		if bad.require(err == nil, "REDIS_URL", "must be like redis://[USER:PASSWORD@]NODE:PORT?addr=NODE2:PORT"); err != nil {
			return nil
		}
		bad.require(!o.ReadOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", replicaReads)
		// A dead primary sends no MOVED, so only a reload finds its successor.
		o.ClusterStateReloadInterval = cmp.Or(o.ClusterStateReloadInterval, 5*time.Second)
		o.Password, o.MaintNotificationsConfig = cmp.Or(password, o.Password), noMaintenance
		s.trust(o.TLSConfig, bad)
		tuning{
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		}.apply()
		return func() redis.UniversalClient { return redis.NewClusterClient(o) }
	}
	bad.require(false, "REDIS_MODE", "must be standalone, sentinel or cluster")
	return nil
}

// tuning points at the fields that go-redis's three kinds of options have in common.
type tuning struct {
	protocol, poolSize, pipelinePoolSize, readBuffer, writeBuffer, dials *int
	dialTimeout, readTimeout                                             *time.Duration
	contextTimeouts, noIdentity                                          *bool
}

func (t tuning) apply() {
	*t.protocol = cmp.Or(*t.protocol, redisProtocol)
	*t.poolSize = cmp.Or(*t.poolSize, redisPoolSize)
	*t.pipelinePoolSize = cmp.Or(*t.pipelinePoolSize, -1)
	*t.readBuffer = cmp.Or(*t.readBuffer, redisBufferSize)
	*t.writeBuffer = cmp.Or(*t.writeBuffer, redisBufferSize)
	*t.dials = cmp.Or(*t.dials, 1)
	*t.dialTimeout = cmp.Or(*t.dialTimeout, redisTimeout)
	*t.readTimeout = cmp.Or(*t.readTimeout, redisTimeout)
	*t.contextTimeouts, *t.noIdentity = true, true
}

// trust makes config, which is nil for a plain connection, accept the private CA.
func (s *Settings) trust(config *tls.Config, bad InvalidError) {
	if s.RedisCAFile == "" {
		return
	}
	pool := x509.NewCertPool()
	pem, err := os.ReadFile(s.RedisCAFile)
	bad.require(err == nil && pool.AppendCertsFromPEM(pem), "REDIS_CA_FILE", "must name a readable file of PEM certificates")
	bad.require(config != nil, "REDIS_CA_FILE", "needs a REDIS_URL that starts with rediss://")
	if config != nil {
		config.RootCAs = pool
	}
}
