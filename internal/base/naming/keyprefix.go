package naming

import "strings"

// KeyPrefixRule says what ValidKeyPrefix requires. In a message it follows the name of the setting or field.
const KeyPrefixRule = "must hold no braces, which Redis Cluster reads as a hash tag"

// ValidKeyPrefix reports whether prefix may start every Redis key. A brace in it would
// displace the hash tags that keep the keys of one script in one Cluster slot.
func ValidKeyPrefix(prefix string) bool { return !strings.ContainsAny(prefix, "{}") }
