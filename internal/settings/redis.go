package settings

import (
	"cmp"
	"crypto/tls"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/base/secret"
)

// go-redis's defaults suit a large server: they stall for tens of seconds, and
// keep many connections with large buffers. REDIS_URL's options override these.
const (
	redisTimeout    = time.Second
	redisPoolSize   = 8
	redisBufferSize = 4 << 10
	// RESP2 has all that the proxy uses, and no push messages to look out for.
	redisProtocol = 2
	// Pipelines use the ordinary pool, and get none of their own.
	redisPipelinePoolSize = -1
	redisDialAttempts     = 1
	// A dead primary sends no MOVED, so only a reload of the Cluster's state finds its successor.
	redisClusterReloadInterval = 5 * time.Second
)

const noReplicaReads = "must not send reads to replicas, which may hold a spent refresh token"

// A redisTarget is a parsed REDIS_URL, in a form that is the same for every REDIS_MODE.
type redisTarget struct {
	user     string
	password string
	// tls is nil for a plain connection.
	tls         *tls.Config
	dialTimeout time.Duration
	poolSize    int
	// newClient returns a client that connects through dialer, with the credentials of retrier.
	newClient func(dialer *redisconn.Dialer, retrier *redisconn.Retrier) redis.UniversalClient
}

// NewRedis returns a client for the configured Redis. It connects on first use,
// and each new connection takes the passwords and certificates that the files then hold.
func (l *Live) NewRedis() redis.UniversalClient {
	// Load has already checked the URL.
	target := l.Current().parseRedisURL(InvalidError{})
	dialer := &redisconn.Dialer{
		Timeout: max(0, target.dialTimeout),
		TLS:     func() *tls.Config { return l.Current().credentials.tls },
	}
	retrier := &redisconn.Retrier{
		Dialer: dialer,
		Passwords: func() (string, []secret.Value) {
			credentials := l.Current().credentials
			return credentials.user, credentials.passwords
		},
	}
	client := target.newClient(dialer, retrier)
	client.AddHook(retrier)
	cluster, ok := client.(*redis.ClusterClient)
	if !ok {
		client.AddHook(redisconn.NewLimiter(target.poolSize))
		return client
	}
	cluster.OnNewNode(func(node *redis.Client) {
		// A scan, and a write that waits for replicas, go straight to a node.
		node.AddHook(retrier)
		// Each node has a pool of its own.
		node.AddHook(redisconn.NewLimiter(target.poolSize))
	})
	return client
}

// parseRedisURL notes what is wrong with REDIS_URL or REDIS_MODE, and returns nil if it cannot read them.
// The errors of go-redis's parsers quote the URL with its password, so none is passed on.
//
// go-redis has an unrelated type of options for each mode, so each of the three functions
// sets the defaults itself. TestEveryRedisModeHasTheSameDefaults keeps them in step.
func (s *Settings) parseRedisURL(bad InvalidError) *redisTarget {
	address := s.RedisURL.Reveal()
	switch s.RedisMode {
	case "standalone":
		return parseStandaloneURL(address, bad)
	case "sentinel":
		return parseSentinelURL(address, bad)
	case "cluster":
		return parseClusterURL(address, bad)
	}
	bad.add("REDIS_MODE", "must be standalone, sentinel or cluster")
	return nil
}

func parseStandaloneURL(address string, bad InvalidError) *redisTarget {
	o, err := redis.ParseURL(address)
	if err != nil || !unambiguousURL(address) {
		bad.add("REDIS_URL", redisURLAdvice("standalone", "redis://[USER:PASSWORD@]HOST:PORT[/DB]"))
		return nil
	}
	o.Protocol = cmp.Or(o.Protocol, redisProtocol)
	o.PoolSize = cmp.Or(o.PoolSize, redisPoolSize) + redisconn.PriorityConnections
	o.PipelinePoolSize = cmp.Or(o.PipelinePoolSize, redisPipelinePoolSize)
	o.ReadBufferSize = cmp.Or(o.ReadBufferSize, redisBufferSize)
	o.WriteBufferSize = cmp.Or(o.WriteBufferSize, redisBufferSize)
	o.DialerRetries = cmp.Or(o.DialerRetries, redisDialAttempts)
	o.DialTimeout = cmp.Or(o.DialTimeout, redisTimeout)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, redisTimeout)
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return &redisTarget{
		user:        o.Username,
		password:    o.Password,
		tls:         o.TLSConfig,
		dialTimeout: o.DialTimeout,
		poolSize:    o.PoolSize,
		newClient: func(dialer *redisconn.Dialer, retrier *redisconn.Retrier) redis.UniversalClient {
			o.Dialer = dialer.Dial
			o.CredentialsProvider = retrier.Credentials
			return redis.NewClient(o)
		},
	}
}

func parseSentinelURL(address string, bad InvalidError) *redisTarget {
	o, err := redis.ParseFailoverURL(address)
	if err != nil || o.MasterName == "" || !unambiguousURL(address) {
		bad.add("REDIS_URL", redisURLAdvice("sentinel", "redis://SENTINEL:PORT?master_name=NAME&addr=SENTINEL2:PORT"))
		return nil
	}
	bad.require(!o.ReplicaOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", noReplicaReads)
	o.Protocol = cmp.Or(o.Protocol, redisProtocol)
	o.PoolSize = cmp.Or(o.PoolSize, redisPoolSize) + redisconn.PriorityConnections
	o.PipelinePoolSize = cmp.Or(o.PipelinePoolSize, redisPipelinePoolSize)
	o.ReadBufferSize = cmp.Or(o.ReadBufferSize, redisBufferSize)
	o.WriteBufferSize = cmp.Or(o.WriteBufferSize, redisBufferSize)
	o.DialerRetries = cmp.Or(o.DialerRetries, redisDialAttempts)
	o.DialTimeout = cmp.Or(o.DialTimeout, redisTimeout)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, redisTimeout)
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	return &redisTarget{
		user:        o.Username,
		password:    o.Password,
		tls:         o.TLSConfig,
		dialTimeout: o.DialTimeout,
		poolSize:    o.PoolSize,
		newClient: func(dialer *redisconn.Dialer, retrier *redisconn.Retrier) redis.UniversalClient {
			o.CredentialsProvider = retrier.Credentials
			return redisconn.NewFailoverClient(o, dialer)
		},
	}
}

func parseClusterURL(address string, bad InvalidError) *redisTarget {
	o, err := redis.ParseClusterURL(address)
	if err != nil || !unambiguousURL(address) {
		bad.add("REDIS_URL", redisURLAdvice("cluster", "redis://[USER:PASSWORD@]NODE:PORT?addr=NODE2:PORT"))
		return nil
	}
	bad.require(!o.ReadOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", noReplicaReads)
	o.Protocol = cmp.Or(o.Protocol, redisProtocol)
	o.PoolSize = cmp.Or(o.PoolSize, redisPoolSize) + redisconn.PriorityConnections
	o.PipelinePoolSize = cmp.Or(o.PipelinePoolSize, redisPipelinePoolSize)
	o.ReadBufferSize = cmp.Or(o.ReadBufferSize, redisBufferSize)
	o.WriteBufferSize = cmp.Or(o.WriteBufferSize, redisBufferSize)
	o.DialerRetries = cmp.Or(o.DialerRetries, redisDialAttempts)
	o.DialTimeout = cmp.Or(o.DialTimeout, redisTimeout)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, redisTimeout)
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	o.ClusterStateReloadInterval = cmp.Or(o.ClusterStateReloadInterval, redisClusterReloadInterval)
	return &redisTarget{
		user:        o.Username,
		password:    o.Password,
		tls:         o.TLSConfig,
		dialTimeout: o.DialTimeout,
		poolSize:    o.PoolSize,
		newClient: func(dialer *redisconn.Dialer, retrier *redisconn.Retrier) redis.UniversalClient {
			seedDialer := &redisconn.SeedDialer{Dialer: dialer, Seeds: o.Addrs}
			o.Dialer = seedDialer.Dial
			o.CredentialsProvider = retrier.Credentials
			return redis.NewClusterClient(o)
		},
	}
}

func redisURLAdvice(mode, example string) string {
	return "must be like " + example + " for REDIS_MODE=" + mode + ", with no option that is unknown in that mode; " +
		"in a password, write # as %23, / as %2F, ? as %3F, @ as %40 and % as %25, or use REDIS_PASSWORD"
}

// unambiguousURL is false for a URL of which go-redis would quietly drop a part, or take a password for the address.
func unambiguousURL(address string) bool {
	u, err := url.Parse(address)
	if err != nil || strings.Contains(address, "#") || u.Opaque != "" {
		return false
	}
	if u.Scheme == "unix" {
		return true
	}
	_, portErr := strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	return portErr == nil && !strings.Contains(u.Host, ",") && !strings.Contains(u.Path, "@")
}
