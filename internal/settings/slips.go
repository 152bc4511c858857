package settings

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/spelling"
)

var (
	// protective are the settings without which a pod would allow more, or keep grants less safe, and say nothing.
	protective = []string{
		"PROXY_READ_ONLY", "PROXY_ALLOWED_USERS", "PROXY_ALLOWED_PATHS", "PROXY_ENCRYPTION_KEYS", "PROXY_ENCRYPTION_KEYS_FILE",
		"HARVEST_SUBDOMAIN", "REDIS_WAIT_REPLICAS",
	}
	// unrelated are what Kubernetes and Docker inject for a Service, and what applications commonly set for themselves.
	unrelated = regexp.MustCompile(`_PORT(_\d+_[A-Z_]+)?$|_SERVICE_(HOST|PORT\w*)$|^HARVEST_(BASE_URL|TOKEN|ACCESS_TOKEN|ACCOUNT_ID)$|^REDIS_KEY$`)
)

// checkNames notes the variables that were probably meant to be settings.
func (s *Settings) checkNames(bad InvalidError) {
	known := fileSettings()
	for _, setting := range All() {
		known = append(known, setting.Name)
	}
	for name, value := range s.vars {
		if value.Empty() || slices.Contains(known, name) || unrelated.MatchString(name) {
			continue
		}
		meant := meantBy(name, known)
		plain := strings.TrimSuffix(meant, "_FILE")
		alsoSet := slices.ContainsFunc(known, func(other string) bool { return strings.TrimSuffix(other, "_FILE") == plain && !s.vars[other].Empty() })
		if slices.Contains(protective, meant) && !alsoSet {
			bad[name] = "is no setting, and would be ignored; the right spelling is " + meant
		} else if meant != "" {
			s.Doubts[name] = "is no setting, and is ignored; did you mean " + meant + "?"
		}
	}
}

// otherWordings are for names, in their bare form, that are no slip of the hand but of the memory.
var otherWordings = []struct {
	wording lazy.Pattern
	meant   string
}{
	{lazy.Compile(`^(harvest|proxy).*readonly`), "PROXY_READ_ONLY"},
	{lazy.Compile(`^(harvest|proxy).*((allow|whitelist).*users?(file|list)?$|users?(allow|whitelist))`), "PROXY_ALLOWED_USERS"},
	{lazy.Compile(`^(harvest|proxy).*((allow|whitelist).*paths?(file|list)?$|paths?(allow|whitelist))`), "PROXY_ALLOWED_PATHS"},
	{lazy.Compile(`^(harvest|proxy).*encrypt`), "PROXY_ENCRYPTION_KEYS"},
	{lazy.Compile(`^rediswait(for)?(replica|slave)?s?$`), "REDIS_WAIT_REPLICAS"},
	{lazy.Compile(`^redis(pass|pwd)$`), "REDIS_PASSWORD"},
	{lazy.Compile(`^redisprefix$`), "REDIS_KEY_PREFIX"},
}

// meantBy returns the known name that name is a misspelling of, or has the wrong start or end for.
func meantBy(name string, known []string) string {
	if meant := spelling.Nearest(name, known); meant != "" {
		return meant
	}
	name = strings.ToUpper(name)
	stem := strings.TrimPrefix(strings.TrimPrefix(name, "HARVEST_"), "PROXY_")
	readings := []string{strings.TrimSuffix(name, "_PATH") + "_FILE", strings.TrimSuffix(name, "_FILE")}
	if stem != name {
		readings = append(readings, "PROXY_"+stem, "HARVEST_"+stem, stem)
	}
	if i := slices.IndexFunc(readings, func(reading string) bool { return slices.Contains(known, reading) }); i >= 0 {
		return readings[i]
	}
	for _, other := range otherWordings {
		if other.wording().MatchString(spelling.Bare(name)) {
			return other.meant
		}
	}
	return ""
}

const inQuotes = "is still in its quotes, as `docker run --env-file` leaves a value; take them off"

// anyText are the settings that can work with any value, and so with one that only looks like a slip.
var anyText = []string{"REDIS_PASSWORD", "REDIS_KEY_PREFIX", "HARVEST_USER_AGENT", "PROXY_ADMIN_TOKEN"}

// tidied returns a value without what shells and editors add, and notes one that is still in quotes.
func (s *Settings) tidied(name, value string, bad InvalidError) string {
	tidy, blamed := tidy(value), name
	if s.vars.get(name) == "" && value != "" {
		blamed += "_FILE"
	}
	if !slices.Contains(anyText, name) {
		bad.require(!quoted(tidy), blamed, inQuotes)
		bad.require(tidy != "" || value == "", blamed, "holds only white space; unset it, or give it a value")
	} else if quoted(tidy) {
		s.Doubts[blamed] = inQuotes + " unless they belong to it"
	}
	switch {
	case name == "REDIS_KEY_PREFIX" && tidy != value:
		s.Doubts[name] = "starts or ends with white space, which is part of every key"
		return value
	case name == "REDIS_PASSWORD", tidy == "":
		// Each form of the password is tried.
		return value
	}
	return tidy
}

func tidy(value string) string {
	return strings.TrimFunc(value, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
}

// quoted goes by the first character, since a comment may follow the closing quote.
func quoted(value string) bool { return strings.IndexAny(value, `"'“‘`) == 0 }
