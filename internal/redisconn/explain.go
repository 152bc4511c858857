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

const wrongLogin = "Redis refuses the password, or wants one. Check REDIS_PASSWORD, and the user name in REDIS_URL."

// causes are known by a part of the error's text, which Redis 6 wraps when a script fails. The first that fits counts.
var causes = []struct {
	signs []string
	// message says what is wrong and what to do. It is fixed text, and so holds no secret.
	message string
}{
	{[]string{"WRONGPASS", "NOAUTH", "invalid password", "without any password configured"}, wrongLogin},
	{[]string{ErrWaitRefused.Error()}, "Redis refuses WAIT, as some managed services do. Allow that command, or set REDIS_WAIT_REPLICAS=0."},
	{[]string{ErrTooFewReplicas.Error()}, "Too few of Redis's replicas confirm writes. Add replicas, or lower REDIS_WAIT_REPLICAS."},
	{[]string{"NOPERM", "The user executing the script", "ACL failure"}, "Redis's ACL denies the proxy a command or a key. Give the Redis user the commands and keys that docs/redis.md lists."},
	{[]string{"OOM "}, "Redis is out of memory. Raise its maxmemory, and keep its policy at noeviction."},
	{[]string{"READONLY "}, "This Redis is a read-only replica. Point REDIS_URL at the primary."},
	{[]string{"MISCONF "}, "Redis cannot write to its disk, and so refuses writes. Check its volume and its log."},
	{[]string{"NOREPLICAS "}, "Redis refuses writes while it has too few replicas. Check its replicas and min-replicas-to-write."},
	{[]string{"LOADING "}, "Redis is still loading its data. Try again shortly."},
	{[]string{"max number of clients"}, "Redis has too many connections. Raise its maxclients."},
	{[]string{"MOVED ", "not allowed in cluster mode"}, "This Redis is one node of a Cluster, and holds only part of the data. Set REDIS_MODE=cluster."},
	{[]string{"cluster support disabled"}, "This Redis is no Cluster. Check REDIS_MODE."},
	{[]string{"CLUSTERDOWN ", errUncovered.Error()}, "Part of the Redis Cluster is down. Check its nodes."},
	{[]string{"sentinels specified"}, "No sentinel names a primary. Check the sentinels, their login, and master_name in REDIS_URL."},
	{[]string{"unknown command"}, "This server lacks a command that the proxy uses. If it is a sentinel, set REDIS_MODE=sentinel."},
	{[]string{"DB index"}, "Redis has no database of that number. Check REDIS_URL."},
	{[]string{"remote error: tls"}, "Redis wants a client certificate that it trusts. Check REDIS_CERT_FILE and REDIS_KEY_FILE."},
	{[]string{"x509:"}, "Redis's certificate is not trusted, or is for another name. Check REDIS_CA_FILE, and the host in REDIS_URL."},
	{[]string{"lookup "}, "Redis's host name does not resolve. Check REDIS_URL and DNS."},
	{[]string{"refused"}, "Redis cannot be reached: nothing listens at its address. Check that it runs, and check REDIS_URL."},
	{[]string{"EOF", "connection reset", "broken pipe", "tls:"}, "Redis has closed the connection. If that lasts, check that REDIS_URL starts with rediss:// for TLS, and whether Redis wants REDIS_CERT_FILE."},
}

// causeOf returns the message for a failed call to Redis.
func causeOf(err error) string {
	text := secret.Unquoted(err).Error()
	for _, known := range causes {
		for _, sign := range known.signs {
			if strings.Contains(text, sign) {
				return known.message
			}
		}
	}
	if _, refusal := errors.AsType[redis.Error](err); refusal {
		return "Redis refuses the proxy's commands. Run `harvest-proxy doctor`."
	}
	return "Redis is not answering. Try again shortly. If it lasts, check Redis, the network policy, and REDIS_URL with its redis:// or rediss://."
}

func loginRefused(err error) bool { return causeOf(err) == wrongLogin }

// Explain returns a failed call to Redis as store_unavailable.
func Explain(err error) *problem.Error {
	return &problem.Error{Code: problem.StoreUnavailable, Message: causeOf(err), Cause: secret.Unquoted(err), RetryAfter: time.Second}
}
