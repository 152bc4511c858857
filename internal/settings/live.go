package settings

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/secret"
)

// rereadEvery is how often the files are read again.
const rereadEvery = 5 * time.Second

// maxPasswords bounds the present and earlier Redis passwords that are tried.
const maxPasswords = 6

// Live holds the current settings, which change when a file that they name does. It is safe for concurrent use.
type Live struct{ current atomic.Pointer[Settings] }

// NewLive returns a Live whose first settings are s.
func NewLive(s *Settings) *Live {
	l := &Live{}
	l.current.Store(s)
	return l
}

// Current returns the settings that are in force. A later change replaces them, and does not modify them.
func (l *Live) Current() *Settings { return l.current.Load() }

// Watch rereads the files until ctx ends. When one has changed, it updates the settings and then calls changed.
func (l *Live) Watch(ctx context.Context, log *slog.Logger, changed func()) {
	seen := l.Current().files
	tick := time.Tick(rereadEvery)
	for len(l.Current().files) > 0 {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		if found := l.Current().reread(); !maps.Equal(found, seen) {
			seen = found
			l.apply(found, log)
			changed()
		}
	}
}

// reread returns what the files hold now. A pipe, such as a shell's <(…), can be read only once, so it keeps its content.
func (s *Settings) reread() files {
	paths := variables{}
	found := files{}
	for name, content := range s.files {
		if isPipe(trim(s.vars.get(name))) {
			found[name] = content
		} else {
			paths[name] = s.vars[name]
		}
	}
	maps.Copy(found, readFiles(paths))
	return found
}

// isPipe reports whether path exists, and is neither an ordinary file nor a folder.
func isPipe(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// apply puts the files' new content in force. A file that cannot be used keeps its old content.
func (l *Live) apply(found files, log *slog.Logger) {
	old := l.Current()
	next, err := load(old.vars, found)
	if err == nil && next.redisAddress() != old.redisAddress() {
		err = InvalidError{"REDIS_URL": "differs in more than its login, which takes a restart"}
	}
	if err != nil {
		bad, _ := errors.AsType[InvalidError](err)
		usable := revertBadFiles(found, old.files, bad, log)
		if !maps.Equal(usable, found) {
			l.apply(usable, log)
		}
		return
	}
	// The old passwords are still tried, since Redis may get the new one a little later than the pods do.
	passwords := distinct(slices.Concat(next.credentials.passwords, old.credentials.passwords))
	next.credentials.passwords = passwords[:min(len(passwords), maxPasswords)]
	for name, content := range next.files {
		if content != old.files[name] {
			log.Info("a changed file was read", "setting", name)
		}
	}
	l.current.Store(next)
}

// revertBadFiles logs each fault, and returns found with the old content in place of the files at fault.
func revertBadFiles(found, old files, bad InvalidError, log *slog.Logger) files {
	usable := maps.Clone(found)
	for name, fault := range bad {
		name = strings.TrimSuffix(name, "_FILE") + "_FILE"
		log.Error("a changed file cannot be used, so the old value stays", "setting", name, "fault", fault)
		if content, had := old[name]; had {
			usable[name] = content
		}
	}
	return usable
}

// redisAddress returns REDIS_URL without the user and password, which are all that can change without a restart.
func (s *Settings) redisAddress() secret.Value {
	u, err := url.Parse(s.RedisURL.Reveal())
	if err != nil {
		return s.RedisURL
	}
	if s.RedisMode == "sentinel" {
		// The URL's own user and password are for the sentinels, and those in the query are for Redis.
		options := u.Query()
		options.Del("username")
		options.Del("password")
		u.RawQuery = options.Encode()
	} else {
		u.User = nil
	}
	return secret.New(u.String())
}
