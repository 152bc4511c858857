package deploycheck

import (
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/settings"
)

// A form holds examples of what a setting may be given, and of what it may not.
type form struct {
	good, bad []string
	// beyondForm reports whether a value has a fault that a pattern cannot find, such as a sum that is too large.
	// Only such a value may pass the schema and be refused by the proxy.
	beyondForm func(value string) bool
}

// forms has the form of each setting that the chart offers.
var forms = map[string]form{
	// Go ignores a value of these that it cannot use.
	"GOMAXPROCS":    {good: []string{"2", "0", "500m"}},
	"HTTPS_PROXY":   {good: []string{"http://egress:3128", "egress:3128"}},
	"NO_PROXY":      {good: []string{"*", ".example.com,10.0.0.0/8"}},
	"SSL_CERT_FILE": {good: []string{"/no/such/file"}},

	"GOMEMLIMIT": {
		good: []string{"192MiB", "1GiB", "200000000", "100000000B", "500000KiB", "1TiB", "off", "+64MiB"},
		bad:  []string{"192Mi", "192MB", "192M", "1.5GiB", "2e+08", "-1", " 192MiB", "192MiB\n", "OFF", "MiB"},
		beyondForm: func(value string) bool {
			number, _ := strconv.ParseFloat(strings.TrimRight(value, "KMGTiB"), 64)
			return number >= 1<<63 || strings.HasSuffix(value, "TiB") && number >= 1<<23
		},
	},
	"HARVEST_API_VERSION": {good: []string{"v1", "v2", " v2\n"}, bad: []string{"2", "V2", "v3", "v1 or v2"}},
	"HARVEST_TOKEN_IN":    {good: []string{"header", "query"}, bad: []string{"Header", "body"}},
	"REDIS_MODE":          {good: []string{"standalone", "sentinel", "cluster"}, bad: []string{"Cluster", "single"}},
	"LOG_FORMAT":          {good: []string{"json", "text"}, bad: []string{"JSON", "logfmt"}},
	"LOG_LEVEL": {
		good: []string{"debug", "INFO", "Warn", "error", "info+2", "debug-4"},
		bad:  []string{"warning", "trace", "4", "info+"},
	},
	"HARVEST_SUBDOMAIN": {
		good: []string{"acme", "Acme-2", "37", strings.Repeat("a", 63)},
		bad:  []string{"acme.harvestapp.com", "-acme", strings.Repeat("a", 64)},
	},
	"HARVEST_USER_AGENT": {
		good: []string{"Acme timesheets (platform@example.com)", `"quoted"`, "Société\n", " "},
		bad:  []string{"two\nlines", "a\ttab"},
	},
	"REDIS_KEY_PREFIX":    {good: []string{"harvest:", " a b ", `"a"`}, bad: []string{"{harvest}:", "a}"}},
	"REDIS_WAIT_REPLICAS": {good: []string{"0", "1", "007", "199", "255"}, bad: []string{"256", "-1", "+1", "1.0", "one"}},
	"PROXY_CALLER": {
		good: []string{"timesheets", "a.b_c-D", "7", strings.Repeat("a", 63)},
		bad:  []string{"_a", "a b", "team/app", strings.Repeat("a", 64)},
	},
	"PROXY_DEFAULT_USER": {
		good:       []string{"alice", "o'neil+x@example.com", "auth0|123", "-5", "Zoë", "山田", "_.a"},
		bad:        []string{".alice", "a b", "a,b", "{a}", "a%40b", "@", "'alice'"},
		beyondForm: hasOverlongName,
	},
	"PROXY_ALLOWED_USERS": {
		good:       []string{"alice", "alice,bob@example.com", "alice, bob\ncarol,", ",'a"},
		bad:        []string{",", "*", "alice;bob", "[alice bob]", "alice,.bob"},
		beyondForm: hasOverlongName,
	},
	"PROXY_ALLOWED_HOSTS": {
		good: []string{"harvest-proxy", "a.example.,b_c", "a b"},
		bad:  []string{"*.example.com", "proxy:7480", "http://proxy", "a..b", ","},
	},
	"PROXY_ALLOWED_PATHS": {
		good: []string{"/", "/v2/time_entries", "/v2/users/me, /v2/projects/", "/a.json"},
		bad:  []string{"v2/users", "/v2/*", "/v2/../x", "/v2//x", "/v2/users?page=1", ","},
	},
	"PROXY_REUSE": {
		good:       []string{"/v2/projects=1m", "/v2/projects=1m, /v2/users/me=24h", "/=0", "/a=1h30m,/b=-0s", "/48h=1.5s"},
		bad:        []string{"/v2/projects", "/v2/projects=60", "v2=1m", "=1m", "/a=-1m", "/a=25h", "/a=1m,/b=168h", "/a=1d"},
		beyondForm: hasRepeatedPathOrTimeOutOfRange,
	},
	"PROXY_WEBHOOK_URL": {
		good:       []string{"https://hooks.example/harvest", "HTTP://a:b%40@hooks:8080/a%20b?c=d#e", "http://[fd00::1]/"},
		bad:        []string{"hooks.example", "ftp://hooks.example", "https://", "https:///a", "https://a b", "https://a/%zz"},
		beyondForm: hasBadIPv6Address,
	},
	"REDIS_URL": {
		good: []string{
			"redis://redis:6379", "rediss://user:p%40ss@redis.example:6380/2", "redis://[fd00::1]:6379", "redis://redis",
			"redis://s0:26379?master_name=main&addr=s1:26379", "redis://n0?addr=n1:6379", "unix:///run/redis.sock",
		},
		bad: []string{
			"redis:6379", "redis.example", "http://redis", "redis://redis:65536", "redis://a:1,b:2", "redis://:pa#ss@redis",
			"redis://:pa/ss@redis", "redis://redis:port", "unix://",
		},
		beyondForm: func(value string) bool { return hasBadIPv6Address(value) || hasBadRedisOption(value) },
	},

	"HARVEST_AUTH_URL":           originForm,
	"HARVEST_UPSTREAM_URL":       originForm,
	"PROXY_LISTEN":               addressForm,
	"PROXY_OPS_LISTEN":           addressForm,
	"PROXY_ALLOW_REMOTE":         booleanForm,
	"PROXY_READ_ONLY":            booleanForm,
	"PROXY_CACHE_TTL":            durationForm,
	"PROXY_DRAIN_DELAY":          durationForm,
	"PROXY_MAX_WAIT":             durationForm,
	"PROXY_REFRESH_AHEAD":        durationForm,
	"PROXY_SHUTDOWN_TIMEOUT":     positiveDurationForm,
	"PROXY_SWEEP_INTERVAL":       positiveDurationForm,
	"PROXY_UPSTREAM_TIMEOUT":     positiveDurationForm,
	"PROXY_RATE_LIMIT":           rateLimitForm,
	"PROXY_REPORTS_RATE_LIMIT":   rateLimitForm,
	"PROXY_CA_DIR":               pathForm,
	"HARVEST_CLIENT_ID_FILE":     pathForm,
	"HARVEST_CLIENT_SECRET_FILE": pathForm,
	"PROXY_ADMIN_TOKEN_FILE":     pathForm,
	"PROXY_ENCRYPTION_KEYS_FILE": pathForm,
	"PROXY_WEBHOOK_SECRET_FILE":  pathForm,
	"PROXY_WEBHOOK_URL_FILE":     pathForm,
	"REDIS_CA_FILE":              pathForm,
	"REDIS_CERT_FILE":            pathForm,
	"REDIS_KEY_FILE":             pathForm,
	"REDIS_PASSWORD_FILE":        pathForm,
	"REDIS_URL_FILE":             pathForm,
}

var (
	originForm = form{
		good: []string{
			"https://api.harvestapp.com", "HTTPS://harvest.example:8443/", "https://[fd00::1]", "http://localhost:8001",
			"http://127.0.0.1:8001", "http://[::1]:8001", "http://[::ffff:127.0.0.1]",
		},
		bad: []string{
			"api.harvestapp.com", "https://api.harvestapp.com/v2", "http://harvest.example", "http://10.0.0.1", "https://",
			"http://[fd00::1]", "https://user@harvest.example", "https://harvest.example?a", "https://harvest.example:port",
		},
		beyondForm: hasBadIPv6Address,
	}
	addressForm = form{
		good: []string{"localhost:9480", ":9481", "[::1]:65535", "0.0.0.0:080", "127.0.0.1:0"},
		bad:  []string{"9480", "localhost", "localhost:", ":65536", ":http", "::1:9480", "http://localhost:9480"},
	}
	booleanForm = form{
		good: []string{"true", "True", "TRUE", "t", "1", "false", "False", "FALSE", "F", "0"},
		bad:  []string{"yes", "no", "on", "tRue", "2", `"true"`},
	}
	durationForm = form{
		good:       []string{"20s", "0", "0s", "-0s", "+1m", "1h30m", "1.5h", ".5s", "1.s", "250ms", "5µs", "7ns", " 4h\n"},
		bad:        []string{"15", "1d", "-1s", "-0.5s", "1 s", "20S", "s", ".s", "1h30", "1e3s", `"20s"`},
		beyondForm: isDurationOutOfRange,
	}
	positiveDurationForm = form{
		good:       []string{"30s", "+1m", "0h1s", "0.5s", "1ns", "100h"},
		bad:        []string{"0", "0s", "0.0h0m", "-1s", "30", "1w"},
		beyondForm: isDurationOutOfRange,
	}
	rateLimitForm = form{
		good:       []string{"100/15s", "off", "OFF", "1/24h", "+5/1ms", "0100/1h30m", "2147483647/.5m"},
		bad:        []string{"100", "100/15", "100/s", "0/15s", "-1/15s", "100/0s", "100/-1s", "100/25h", "100/1d", "false"},
		beyondForm: isRateLimitOutOfRange,
	}
	pathForm = form{
		good: []string{"/no/such/folder/key", "no such file", " /no/such/file\n"},
		bad:  []string{`"/no/such/file"`, "'key'", " ", "“key”"},
	}
)

// trimmed removes what the proxy removes from both ends of a value.
func trimmed(value string) string {
	return strings.Trim(value, " \t\n\v\u0085\u00a0\ufeff")
}

// entries splits a list as the proxy does.
func entries(value string) settings.List {
	var list settings.List
	// The list of a value with no entries stays empty.
	_ = list.UnmarshalText([]byte(trimmed(value)))
	return list
}

var wholeNumber = regexp.MustCompile(`[0-9]+`)

// isDurationOutOfRange reports whether a duration overflows, or has a fraction that may round to nothing.
func isDurationOutOfRange(value string) bool {
	value = trimmed(value)
	d, err := time.ParseDuration(value)
	if err != nil {
		_, err = time.ParseDuration(wholeNumber.ReplaceAllString(value, "1"))
		return err == nil
	}
	hasTinyFraction := regexp.MustCompile(`\.([0-9]*ns|000)`).MatchString(value)
	return d <= 0 && hasTinyFraction
}

func isRateLimitOutOfRange(value string) bool {
	countText, periodText, _ := strings.Cut(trimmed(value), "/")
	count, _ := strconv.ParseInt(countText, 10, 64)
	period, err := time.ParseDuration(periodText)
	tooShortOrLong := err == nil && period > 0 && (period < time.Millisecond || period > 24*time.Hour)
	return count >= 1<<31 || tooShortOrLong || isDurationOutOfRange(periodText)
}

func hasRepeatedPathOrTimeOutOfRange(value string) bool {
	seen := map[string]bool{}
	for _, entry := range entries(value) {
		path, ttlText, _ := strings.Cut(entry, "=")
		ttl, _ := time.ParseDuration(ttlText)
		if seen[path] || ttl > 24*time.Hour || isDurationOutOfRange(ttlText) {
			return true
		}
		seen[path] = true
	}
	return false
}

func hasOverlongName(value string) bool {
	for _, name := range entries(value) {
		if len(name) > 254 {
			return true
		}
	}
	return false
}

var inBrackets = regexp.MustCompile(`\[(.*)\]`)

// hasBadIPv6Address reports whether a URL has brackets around anything but a plain IPv6 address.
func hasBadIPv6Address(value string) bool {
	match := inBrackets.FindStringSubmatch(value)
	if match == nil {
		return false
	}
	address, err := netip.ParseAddr(match[1])
	return err != nil || !address.Is6() || address.Zone() != ""
}

// hasBadRedisOption reports whether a URL is good apart from its query, whose options are go-redis's to define.
func hasBadRedisOption(value string) bool {
	u, err := url.Parse(trimmed(value))
	if err != nil || u.RawQuery == "" {
		return false
	}
	u.RawQuery = ""
	_, clusterErr := settings.Load([]string{"REDIS_MODE=cluster", "REDIS_URL=" + u.String()})
	_, standaloneErr := settings.Load([]string{"REDIS_URL=" + u.String()})
	return clusterErr == nil || standaloneErr == nil
}
