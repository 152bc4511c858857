package redisconn

import (
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
)

// The failures of a write that is to be confirmed by replicas.
var (
	ErrWaitRefused    = errors.New("WAIT was refused")
	ErrTooFewReplicas = errors.New("too few replicas acknowledged the write")
)

const badCredentialsMessage = "Redis refuses the password, or wants one. Check REDIS_PASSWORD, and the user name in REDIS_URL."

// causes lists the known reasons for a failed call. The first that matches counts. A pattern may be
// anywhere in the error's text, because Redis 6 wraps the error of a command that fails in a script.
var causes = []struct {
	patterns []string
	// message says what is wrong and what to do. It is fixed text, and so holds no secret.
	message string
}{
	{
		patterns: []string{"WRONGPASS", "NOAUTH", "invalid password", "without any password configured"},
		message:  badCredentialsMessage,
	},
	{
		patterns: []string{ErrWaitRefused.Error()},
		message:  "Redis refuses WAIT, as some managed services do. Allow that command, or set REDIS_WAIT_REPLICAS=0.",
	},
	{
		patterns: []string{ErrTooFewReplicas.Error()},
		message:  "Too few of Redis's replicas confirm writes. Add replicas, or lower REDIS_WAIT_REPLICAS.",
	},
	{
		patterns: []string{"NOPERM", "The user executing the script", "ACL failure"},
		message: "Redis's ACL denies the proxy a command or a key. Give the Redis user the commands and keys that " +
			"docs/redis.md lists.",
	},
	{
		patterns: []string{"OOM "},
		message:  "Redis is out of memory. Raise its maxmemory, and keep its policy at noeviction.",
	},
	{
		patterns: []string{"READONLY "},
		message:  "This Redis is a read-only replica. Point REDIS_URL at the primary.",
	},
	{
		patterns: []string{"MISCONF "},
		message:  "Redis cannot write to its disk, and so refuses writes. Check its volume and its log.",
	},
	{
		patterns: []string{"NOREPLICAS "},
		message:  "Redis refuses writes while it has too few replicas. Check its replicas and min-replicas-to-write.",
	},
	{
		patterns: []string{"LOADING "},
		message:  "Redis is still loading its data. Try again shortly.",
	},
	{
		patterns: []string{"max number of clients"},
		message:  "Redis has too many connections. Raise its maxclients.",
	},
	{
		patterns: []string{"MOVED ", "not allowed in cluster mode"},
		message:  "This Redis is one node of a Cluster, and holds only part of the data. Set REDIS_MODE=cluster.",
	},
	{
		patterns: []string{"cluster support disabled"},
		message:  "This Redis is no Cluster. Check REDIS_MODE.",
	},
	{
		patterns: []string{"CLUSTERDOWN ", errUncovered.Error()},
		message:  "Part of the Redis Cluster is down. Check its nodes.",
	},
	{
		patterns: []string{"sentinels specified"},
		message:  "No sentinel names a primary. Check the sentinels, their login, and master_name in REDIS_URL.",
	},
	{
		patterns: []string{"unknown command"},
		message:  "This server lacks a command that the proxy uses. If it is a sentinel, set REDIS_MODE=sentinel.",
	},
	{
		patterns: []string{"DB index"},
		message:  "Redis has no database of that number. Check REDIS_URL.",
	},
	{
		patterns: []string{"remote error: tls"},
		message:  "Redis wants a client certificate that it trusts. Check REDIS_CERT_FILE and REDIS_KEY_FILE.",
	},
	{
		patterns: []string{"x509:"},
		message: "Redis's certificate is not trusted, or is for another name. Check REDIS_CA_FILE, and the host in " +
			"REDIS_URL.",
	},
	{
		patterns: []string{"lookup "},
		message:  "Redis's host name does not resolve. Check REDIS_URL and DNS.",
	},
	{
		patterns: []string{"refused"},
		message:  "Redis cannot be reached: nothing listens at its address. Check that it runs, and check REDIS_URL.",
	},
	{
		patterns: []string{"EOF", "connection reset", "broken pipe", "tls:"},
		message: "Redis has closed the connection. If that lasts, check that REDIS_URL starts with rediss:// for TLS, " +
			"and whether Redis wants REDIS_CERT_FILE.",
	},
}

// messageFor returns the message for a failed call to Redis.
func messageFor(err error) string {
	text := secret.Unquoted(err).Error()
	for _, known := range causes {
		for _, pattern := range known.patterns {
			if strings.Contains(text, pattern) {
				return known.message
			}
		}
	}
	if _, fromRedis := errors.AsType[redis.Error](err); fromRedis {
		return "Redis refuses the proxy's commands. Run `harvest-proxy doctor`."
	}
	return "Redis is not answering. Try again shortly. " +
		"If it lasts, check Redis, the network policy, and REDIS_URL with its redis:// or rediss://."
}

func credentialsRefused(err error) bool { return messageFor(err) == badCredentialsMessage }

// Explain returns a failed call to Redis as store_unavailable.
func Explain(err error) *problem.Error {
	return &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    messageFor(err),
		Cause:      secret.Unquoted(err),
		RetryAfter: time.Second,
	}
}
