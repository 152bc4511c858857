package settings

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/secret"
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

// A redisLogin is what a new connection needs, of which files can change any part.
type redisLogin struct {
	user string
	// passwords has the likeliest first.
	passwords []secret.Value
	// tls is nil for a plain connection.
	tls *tls.Config
}

// NewRedis returns a client for the configured Redis, which follows the files. It connects on first use.
func (l *Live) NewRedis() redis.UniversalClient {
	o := l.Current().redisOptions(InvalidError{})
	dialer := &redisconn.Dialer{Timeout: max(0, *o.dialTimeout), TLS: func() *tls.Config { return l.Current().login.tls }}
	retrier := &redisconn.Retrier{Dialer: dialer, Login: func() (string, []secret.Value) {
		login := l.Current().login
		return login.user, login.passwords
	}}
	*o.dialer, *o.credentials = dialer.Dial, retrier.Credentials
	client := o.newClient()
	client.AddHook(retrier)
	if cluster, ok := client.(*redis.ClusterClient); ok {
		// A scan, and a write that waits for replicas, go straight to a node.
		cluster.OnNewNode(func(node *redis.Client) { node.AddHook(retrier) })
	}
	return client
}

// redisOptions returns nil if it cannot read them. A parser's error quotes the URL with its password, so none is passed on.
func (s *Settings) redisOptions(bad InvalidError) *redisOptions {
	address, noMaintenance := s.RedisURL.Reveal(), &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	const replicaReads = "must not send reads to replicas, which may hold a spent refresh token"
	parsed := func(ok bool, example string) bool {
		ok = ok && meansWhatItSays(address)
		bad.require(ok, "REDIS_URL", "must be like "+example+" for REDIS_MODE="+s.RedisMode+", with no option that is unknown in that mode; in a password, write # as %23, / as %2F, ? as %3F, @ as %40 and % as %25, or use REDIS_PASSWORD")
		return ok
	}
	switch s.RedisMode {
	case "standalone":
		o, err := redis.ParseURL(address)
		if !parsed(err == nil, "redis://[USER:PASSWORD@]HOST:PORT[/DB]") {
			return nil
		}
		o.MaintNotificationsConfig = noMaintenance
		return tuned(redisOptions{
			o.Username, o.Password, o.TLSConfig, func() redis.UniversalClient { return redis.NewClient(o) }, &o.Dialer, &o.CredentialsProvider,
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		})
	case "sentinel":
		o, err := redis.ParseFailoverURL(address)
		if !parsed(err == nil && o.MasterName != "", "redis://SENTINEL:PORT?master_name=NAME&addr=SENTINEL2:PORT") {
			return nil
		}
		bad.require(!o.ReplicaOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", replicaReads)
		return tuned(redisOptions{
			o.Username, o.Password, o.TLSConfig, func() redis.UniversalClient { return redis.NewFailoverClient(o) }, &o.Dialer, &o.CredentialsProvider,
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		})
	case "cluster":
		o, err := redis.ParseClusterURL(address)
		if !parsed(err == nil, "redis://[USER:PASSWORD@]NODE:PORT?addr=NODE2:PORT") {
			return nil
		}
		bad.require(!o.ReadOnly && !o.RouteByLatency && !o.RouteRandomly, "REDIS_URL", replicaReads)
		// A dead primary sends no MOVED, so only a reload finds its successor.
		o.ClusterStateReloadInterval, o.MaintNotificationsConfig = cmp.Or(o.ClusterStateReloadInterval, 5*time.Second), noMaintenance
		return tuned(redisOptions{
			o.Username, o.Password, o.TLSConfig, func() redis.UniversalClient { return redis.NewClusterClient(o) }, &o.Dialer, &o.CredentialsProvider,
			&o.Protocol, &o.PoolSize, &o.PipelinePoolSize, &o.ReadBufferSize, &o.WriteBufferSize, &o.DialerRetries,
			&o.DialTimeout, &o.ReadTimeout, &o.ContextTimeoutEnabled, &o.DisableIdentity,
		})
	}
	bad.require(false, "REDIS_MODE", "must be standalone, sentinel or cluster")
	return nil
}

// meansWhatItSays is false for a URL of which go-redis would quietly drop a part, or take a password for the address.
func meansWhatItSays(address string) bool {
	u, err := url.Parse(address)
	if err != nil || strings.Contains(address, "#") || u.Opaque != "" {
		return false
	}
	_, badPort := strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	return u.Scheme == "unix" || badPort == nil && !strings.Contains(u.Host, ",") && !strings.Contains(u.Path, "@")
}

// redisOptions has what go-redis's three kinds of options have in common.
type redisOptions struct {
	user, password string
	tls            *tls.Config
	newClient      func() redis.UniversalClient

	dialer                                                               *func(ctx context.Context, network, address string) (net.Conn, error)
	credentials                                                          *func() (user, password string)
	protocol, poolSize, pipelinePoolSize, readBuffer, writeBuffer, dials *int
	dialTimeout, readTimeout                                             *time.Duration
	contextTimeouts, noIdentity                                          *bool
}

func tuned(o redisOptions) *redisOptions {
	*o.protocol = cmp.Or(*o.protocol, redisProtocol)
	*o.poolSize = cmp.Or(*o.poolSize, redisPoolSize)
	*o.pipelinePoolSize = cmp.Or(*o.pipelinePoolSize, -1)
	*o.readBuffer = cmp.Or(*o.readBuffer, redisBufferSize)
	*o.writeBuffer = cmp.Or(*o.writeBuffer, redisBufferSize)
	*o.dials = cmp.Or(*o.dials, 1)
	*o.dialTimeout = cmp.Or(*o.dialTimeout, redisTimeout)
	*o.readTimeout = cmp.Or(*o.readTimeout, redisTimeout)
	*o.contextTimeouts, *o.noIdentity = true, true
	return &o
}
