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

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/harvest"
)

// errMalformed is never shown: the field's want tag is.
var errMalformed = errors.New("malformed")

// An APIVersion is a harvest.APIVersion, read from its name.
type APIVersion struct{ harvest.APIVersion }

// UnmarshalText implements encoding.TextUnmarshaler.
func (v *APIVersion) UnmarshalText(text []byte) error {
	version, known := harvest.APIVersionNamed(string(text))
	if !known {
		return errMalformed
	}
	v.APIVersion = version
	return nil
}

// A List is entries with commas between. It is nil only if it was not set, so
// that a mistake cannot turn a list of what is allowed into "everything".
type List []string

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) error {
	*l = strings.FieldsFunc(string(text), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	if len(*l) == 0 {
		return errMalformed
	}
	return nil
}

func (l List) every(valid func(string) bool) bool {
	return !slices.ContainsFunc(l, func(entry string) bool { return !valid(entry) })
}

// TTLs maps paths to durations. It is written as "/v2/projects=1m,/v2/users/me=10m".
type TTLs map[string]time.Duration

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *TTLs) UnmarshalText(text []byte) error {
	var entries List
	if err := entries.UnmarshalText(text); err != nil {
		return err
	}
	*l = TTLs{}
	for _, entry := range entries {
		path, value, _ := strings.Cut(entry, "=")
		ttl, err := time.ParseDuration(value)
		validTTL := err == nil && 0 <= ttl && ttl <= 24*time.Hour
		validPath := naming.ValidAllowedPath(path)
		_, repeated := (*l)[path]
		if !validTTL || !validPath || repeated {
			return errMalformed
		}
		(*l)[path] = ttl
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

// confidential reports whether what is sent to u is either encrypted or stays on this machine.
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

// Socket returns the address to listen on. For localhost that is 127.0.0.1, and ::1 needs a second listener.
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
