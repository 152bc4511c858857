package naming

import "regexp"

// AllowedPathRule describes the paths that a policy can allow, for messages.
const AllowedPathRule = "the starts of Harvest's paths, such as /v2/time_entries, with no wildcard, escape or query"

var allowedPathPattern = regexp.MustCompile(`^(/[A-Za-z0-9_~@-][A-Za-z0-9_~@.-]*)*/?$`)

// ValidAllowedPath reports whether path follows AllowedPathRule.
func ValidAllowedPath(path string) bool { return path != "" && allowedPathPattern.MatchString(path) }
