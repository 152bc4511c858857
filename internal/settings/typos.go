package settings

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"harvest-proxy/internal/base/text"
)

var (
	// protective lists the settings without which a pod would silently allow more, or keep
	// grants less safe. A typo in one of their names is an error, and not just a warning.
	protective = []string{
		"PROXY_READ_ONLY", "PROXY_ALLOWED_USERS", "PROXY_ALLOWED_PATHS",
		"PROXY_ENCRYPTION_KEYS", "PROXY_ENCRYPTION_KEYS_FILE", "HARVEST_SUBDOMAIN", "REDIS_WAIT_REPLICAS",
	}
	// unrelated matches what Kubernetes and Docker inject for a Service, and what applications commonly set for themselves.
	unrelated = regexp.MustCompile(`_PORT(_\d+_[A-Z_]+)?$|_SERVICE_(HOST|PORT\w*)$|` +
		`^HARVEST_(BASE_URL|TOKEN|ACCESS_TOKEN|ACCOUNT_ID)$|^REDIS_KEY$`)
)

// knownNames returns the name of every variable that is read.
func knownNames() []string {
	known := fileSettings()
	for _, setting := range All() {
		known = append(known, setting.Name)
	}
	return known
}

// checkNames notes the variables that were probably meant to be settings.
func (s *Settings) checkNames(bad InvalidError) {
	known := knownNames()
	for name, value := range s.vars {
		if value.Empty() || slices.Contains(known, name) || unrelated.MatchString(name) {
			continue
		}
		intended := intendedName(name, known)
		protects := slices.Contains(protective, intended) && !s.vars.ignores(intended)
		if protects && !s.isSet(intended, known) {
			bad[name] = "is no setting, and would be ignored; the right spelling is " + intended
		} else if intended != "" {
			s.Warnings[name] = "is no setting, and is ignored; did you mean " + intended + "?"
		}
	}
}

// isSet reports whether a setting is given in either of its forms: as a value or as a file.
func (s *Settings) isSet(name string, known []string) bool {
	name = strings.TrimSuffix(name, "_FILE")
	return slices.ContainsFunc(known, func(other string) bool {
		return strings.TrimSuffix(other, "_FILE") == name && !s.vars[other].Empty()
	})
}

// synonyms match names, after text.Normalize, that say the same as a setting's in other words.
var synonyms = []struct {
	pattern  text.LazyRegexp
	intended string
}{
	{text.CompileLazily(`^(harvest|proxy).*readonly`), "PROXY_READ_ONLY"},
	{
		text.CompileLazily(`^(harvest|proxy).*((allow|whitelist).*users?(file|list)?$|users?(allow|whitelist))`),
		"PROXY_ALLOWED_USERS",
	},
	{
		text.CompileLazily(`^(harvest|proxy).*((allow|whitelist).*paths?(file|list)?$|paths?(allow|whitelist))`),
		"PROXY_ALLOWED_PATHS",
	},
	{text.CompileLazily(`^(harvest|proxy).*encrypt`), "PROXY_ENCRYPTION_KEYS"},
	{text.CompileLazily(`^rediswait(for)?(replica|slave)?s?$`), "REDIS_WAIT_REPLICAS"},
	{text.CompileLazily(`^redis(pass|pwd)$`), "REDIS_PASSWORD"},
	{text.CompileLazily(`^redisprefix$`), "REDIS_KEY_PREFIX"},
}

// intendedName returns the known name that name is a misspelling of, or has the wrong prefix or suffix for.
// It returns "" if there is none.
func intendedName(name string, known []string) string {
	if intended := text.Nearest(name, known); intended != "" {
		return intended
	}
	name = strings.ToUpper(name)
	stem := strings.TrimPrefix(strings.TrimPrefix(name, "HARVEST_"), "PROXY_")
	candidates := []string{strings.TrimSuffix(name, "_PATH") + "_FILE", strings.TrimSuffix(name, "_FILE")}
	if stem != name {
		candidates = append(candidates, "PROXY_"+stem, "HARVEST_"+stem, stem)
	}
	for _, candidate := range candidates {
		if slices.Contains(known, candidate) {
			return candidate
		}
	}
	for _, other := range synonyms {
		if other.pattern().MatchString(text.Normalize(name)) {
			return other.intended
		}
	}
	return ""
}

const stillQuoted = "is still in its quotes, as `docker run --env-file` leaves a value; take them off"

// acceptsAnyText lists the settings that can work with any value, and so with one that only looks like a mistake.
var acceptsAnyText = []string{"REDIS_PASSWORD", "REDIS_KEY_PREFIX", "HARVEST_USER_AGENT", "PROXY_ADMIN_TOKEN"}

// cleanValue returns a value without what shells and editors add, and notes one that is still in quotes.
func (s *Settings) cleanValue(name, value string, bad InvalidError) string {
	trimmed := trim(value)
	// source is the variable that a fault is reported under.
	source := name
	if s.vars.get(name) == "" && value != "" {
		source += "_FILE"
	}
	if !slices.Contains(acceptsAnyText, name) {
		bad.require(!quoted(trimmed), source, stillQuoted)
		bad.require(trimmed != "" || value == "", source, "holds only white space; unset it, or give it a value")
	} else if quoted(trimmed) {
		s.Warnings[source] = stillQuoted + " unless they belong to it"
	}
	switch {
	case name == "REDIS_KEY_PREFIX" && trimmed != value:
		s.Warnings[name] = "starts or ends with white space, which is part of every key"
		return value
	case name == "REDIS_PASSWORD", trimmed == "":
		// Each form of the password is tried.
		return value
	}
	return trimmed
}

// trim removes white space and byte-order marks from both ends of value.
func trim(value string) string {
	return strings.TrimFunc(value, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
}

// quoted reports whether value is in quotes. It looks only at the first character,
// since a comment may follow the closing quote.
func quoted(value string) bool { return strings.IndexAny(value, `"'“‘`) == 0 }
