package redisconn

import (
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// The failures of a write that is to be confirmed by replicas.
var (
	ErrWaitRefused    = errors.New("WAIT was refused")
	ErrTooFewReplicas = errors.New("too few replicas acknowledged the write")
)

// A Cause is why a call has failed, and what to do about it. Both are fixed sentences, and so hold no secret.
type Cause struct{ What, Fix string }

var wrongLogin = Cause{"Redis refuses the password, or wants one.", "Check REDIS_PASSWORD, and the user name in REDIS_URL."}

// causes are known by a part of the error's text, which Redis 6 wraps when a script fails. The first that fits counts.
var causes = []struct {
	signs []string
	Cause
}{
	{[]string{"WRONGPASS", "NOAUTH", "invalid password", "without any password configured"}, wrongLogin},
	{[]string{ErrWaitRefused.Error()}, Cause{"Redis refuses WAIT, as some managed services do.", "Allow that command, or set REDIS_WAIT_REPLICAS=0."}},
	{[]string{ErrTooFewReplicas.Error()}, Cause{"Too few of Redis's replicas confirm writes.", "Add replicas, or lower REDIS_WAIT_REPLICAS."}},
	{[]string{"NOPERM", "The user executing the script", "ACL failure"}, Cause{
		"Redis's ACL denies the proxy a command or a key.", "Give the Redis user the commands and keys that docs/redis.md lists.",
	}},
	{[]string{"OOM "}, Cause{"Redis is out of memory.", "Raise its maxmemory, and keep its policy at noeviction."}},
	{[]string{"READONLY "}, Cause{"This Redis is a read-only replica.", "Point REDIS_URL at the primary."}},
	{[]string{"MISCONF "}, Cause{"Redis cannot write to its disk, and so refuses writes.", "Check its volume and its log."}},
	{[]string{"NOREPLICAS "}, Cause{"Redis refuses writes while it has too few replicas.", "Check its replicas and min-replicas-to-write."}},
	{[]string{"LOADING "}, Cause{"Redis is still loading its data.", "Try again shortly."}},
	{[]string{"max number of clients"}, Cause{"Redis has too many connections.", "Raise its maxclients."}},
	{[]string{"MOVED ", "not allowed in cluster mode"}, Cause{
		"This Redis is one node of a Cluster, and holds only part of the data.", "Set REDIS_MODE=cluster.",
	}},
	{[]string{"cluster support disabled"}, Cause{"This Redis is no Cluster.", "Check REDIS_MODE."}},
	{[]string{"CLUSTERDOWN ", errUncovered.Error()}, Cause{"Part of the Redis Cluster is down.", "Check its nodes."}},
	{[]string{"sentinels specified"}, Cause{"No sentinel names a primary.", "Check the sentinels, their login, and master_name in REDIS_URL."}},
	{[]string{"unknown command"}, Cause{"This server lacks a command that the proxy uses.", "If it is a sentinel, set REDIS_MODE=sentinel."}},
	{[]string{"DB index"}, Cause{"Redis has no database of that number.", "Check REDIS_URL."}},
	{[]string{"remote error: tls"}, Cause{"Redis wants a client certificate that it trusts.", "Check REDIS_CERT_FILE and REDIS_KEY_FILE."}},
	{[]string{"x509:"}, Cause{"Redis's certificate is not trusted, or is for another name.", "Check REDIS_CA_FILE, and the host in REDIS_URL."}},
	{[]string{"lookup "}, Cause{"Redis's host name does not resolve.", "Check REDIS_URL and DNS."}},
	{[]string{"refused"}, Cause{"Redis cannot be reached: nothing listens at its address.", "Check that it runs, and check REDIS_URL."}},
	{[]string{"EOF", "connection reset", "broken pipe", "tls:"}, Cause{
		"Redis has closed the connection.", "If that lasts, check that REDIS_URL starts with rediss:// for TLS, and whether Redis wants REDIS_CERT_FILE.",
	}},
}

// CauseOf returns the cause of a failed call to Redis.
func CauseOf(err error) Cause {
	text := secret.Unquoted(err).Error()
	for _, known := range causes {
		for _, sign := range known.signs {
			if strings.Contains(text, sign) {
				return known.Cause
			}
		}
	}
	if _, refusal := errors.AsType[redis.Error](err); refusal {
		return Cause{"Redis refuses the proxy's commands.", "Run `harvest-proxy doctor`."}
	}
	return Cause{"Redis is not answering.", "Try again shortly. If it lasts, check Redis, the network policy, and REDIS_URL with its redis:// or rediss://."}
}

func loginRefused(err error) bool { return CauseOf(err) == wrongLogin }

// Explain returns a failed call to Redis as store_unavailable.
func Explain(err error) *problem.Error {
	cause := CauseOf(err)
	return &problem.Error{Code: problem.StoreUnavailable, Message: cause.What + " " + cause.Fix, Cause: secret.Unquoted(err), RetryAfter: time.Second}
}
