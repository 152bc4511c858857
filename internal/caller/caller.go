// Package caller says what a calling service may be called, and carries its name
// to the pacer. A name is for sharing and accounting, and proves nothing.
package caller

import (
	"context"
	"os"
	"strings"
)

const (
	// Rule describes a valid name, for messages. Any value of a Kubernetes label follows it.
	Rule    = "1 to 63 characters of A-Z a-z 0-9 . _ -, starting with a letter or digit"
	longest = 63

	// Most is how many callers are told apart, in a pod and on an account.
	Most = 64
	// Other stands for all the callers that there is no room to tell apart.
	Other = "other"
)

func alphanumeric(c rune) bool {
	return '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
}

// Valid reports whether name follows Rule. Such a name is safe in Redis, a label and a log line.
func Valid(name string) bool { return name != "" && From(name) == name }

// From returns the valid name that is nearest to text.
func From(text string) string {
	name := strings.Map(func(c rune) rune {
		if alphanumeric(c) || c == '.' || c == '_' {
			return c
		}
		return '-'
	}, text)
	if name = strings.TrimLeft(name, "._-"); name == "" {
		return Other
	}
	return name[:min(len(name), longest)]
}

// Host returns this host's name as a caller's.
func Host() string {
	// A host with no name is one of the others.
	name, _ := os.Hostname()
	return From(name)
}

type key struct{}

// With returns a context for a request of the named caller.
func With(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, key{}, name)
}

// Of returns the name that With gave ctx, or else Other.
func Of(ctx context.Context) string {
	if name, ok := ctx.Value(key{}).(string); ok {
		return name
	}
	return Other
}
