package settings

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"harvest-proxy/internal/harvest"
)

// errMalformed is never shown: the field's want tag is.
var errMalformed = errors.New("malformed")

// A Dialect is a harvest.Dialect, read from its name.
type Dialect struct{ harvest.Dialect }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Dialect) UnmarshalText(text []byte) error {
	var known bool
	if d.Dialect, known = harvest.DialectNamed(string(text)); !known {
		return errMalformed
	}
	return nil
}

// A List is entries with commas between. It is nil only if it was not set, so
// that a slip cannot turn a list of what is allowed into "everything".
type List []string

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) error {
	if *l = strings.FieldsFunc(string(text), func(r rune) bool { return r == ',' || unicode.IsSpace(r) }); len(*l) == 0 {
		return errMalformed
	}
	return nil
}

func (l List) every(valid func(string) bool) bool {
	return !slices.ContainsFunc(l, func(entry string) bool { return !valid(entry) })
}

// Lives gives each of some paths a time: "/v2/projects=1m,/v2/users/me=10m".
type Lives map[string]time.Duration

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Lives) UnmarshalText(text []byte) error {
	var entries List
	if err := entries.UnmarshalText(text); err != nil {
		return err
	}
	*l = Lives{}
	for _, entry := range entries {
		path, value, _ := strings.Cut(entry, "=")
		life, err := time.ParseDuration(value)
		if _, twice := (*l)[path]; twice || err != nil || life < 0 || life > 24*time.Hour || path == "" || !pathPattern.MatchString(path) {
			return errMalformed
		}
		(*l)[path] = life
	}
	return nil
}

// An Origin is a scheme and host that it is safe to send a secret to.
type Origin string

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *Origin) UnmarshalText(text []byte) error {
	u, err := url.Parse(strings.TrimSuffix(string(text), "/"))
	if err != nil || !confidential(u) || *u != (url.URL{Scheme: u.Scheme, Host: u.Host}) {
		return errMalformed
	}
	*o = Origin(u.String())
	return nil
}

// URL returns the origin as a URL.
func (o Origin) URL() *url.URL {
	scheme, host, _ := strings.Cut(string(o), "://")
	return &url.URL{Scheme: scheme, Host: host}
}

func confidential(u *url.URL) bool {
	return u.Scheme == "https" && u.Hostname() != "" || u.Scheme == "http" && loopback(u.Hostname())
}

// An Address is a host, which may be empty, and a port to listen on.
type Address string

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) error {
	_, port, err := net.SplitHostPort(string(text))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	*a = Address(text)
	return err
}

// Loopback reports whether only this machine or pod can reach the address.
func (a Address) Loopback() bool {
	host, _, _ := net.SplitHostPort(string(a))
	return loopback(host)
}

// BothLoopbacks reports whether the address stands for 127.0.0.1 and ::1.
func (a Address) BothLoopbacks() bool { return strings.HasPrefix(string(a), "localhost:") }

// Socket returns the address to listen on, which is the first of both loopbacks.
func (a Address) Socket() string {
	if a.BothLoopbacks() {
		return a.Local()
	}
	return string(a)
}

// Local returns where a client on the same machine reaches a listener at a.
func (a Address) Local() string {
	host, port, _ := net.SplitHostPort(string(a))
	if host == "" || host == "localhost" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

func loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
