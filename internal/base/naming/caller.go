// Package naming says what users, callers and Redis keys may be called, and carries a caller's
// name in a context. A caller's name is for sharing and accounting, and proves nothing.
package naming

import (
	"context"
	"os"
	"strings"
)

const (
	// CallerHeader is where a request names its caller.
	CallerHeader = "X-Harvest-Caller"

	// CallerRule describes a valid name, for messages. Any value of a Kubernetes label follows it.
	CallerRule = "1 to 63 characters of A-Z a-z 0-9 . _ -, starting with a letter or digit"
	// MaxCallerLength is the limit in that rule.
	MaxCallerLength = 63

	// MaxCallers is how many callers are tracked separately, in a pod and on an account.
	MaxCallers = 64
	// OtherCaller is the name shared by the callers beyond MaxCallers, and by those with no name.
	OtherCaller = "other"
)

func alphanumeric(c rune) bool {
	return '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
}

// ValidCaller reports whether name follows CallerRule. Such a name is safe in Redis, a label and a log line.
func ValidCaller(name string) bool { return name != "" && CallerFrom(name) == name }

// CallerFrom returns the valid name that is nearest to text.
func CallerFrom(text string) string {
	name := strings.Map(func(c rune) rune {
		if alphanumeric(c) || c == '.' || c == '_' {
			return c
		}
		return '-'
	}, text)
	name = strings.TrimLeft(name, "._-")
	if name == "" {
		return OtherCaller
	}
	return name[:min(len(name), MaxCallerLength)]
}

// HostCaller returns this host's name as a caller's.
func HostCaller() string {
	// A host whose name cannot be read becomes OtherCaller.
	name, _ := os.Hostname()
	return CallerFrom(name)
}

type callerKey struct{}

// WithCaller returns a context for a request of the named caller.
func WithCaller(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, callerKey{}, name)
}

// CallerOf returns the name that WithCaller put in ctx, or else OtherCaller.
func CallerOf(ctx context.Context) string {
	if name, ok := ctx.Value(callerKey{}).(string); ok {
		return name
	}
	return OtherCaller
}
