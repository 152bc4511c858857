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

	"harvest-proxy/internal/secret"
)

// rereadEvery is how often the files are read again.
const rereadEvery = 5 * time.Second

// Live is the settings as their files now have them. It is safe for concurrent use.
type Live struct{ current atomic.Pointer[Settings] }

// NewLive starts from s.
func NewLive(s *Settings) *Live {
	l := &Live{}
	l.current.Store(s)
	return l
}

// Current returns settings that do not change.
func (l *Live) Current() *Settings { return l.current.Load() }

// Follow reads the files again and again until ctx ends, and calls changed after each change that it has taken.
func (l *Live) Follow(ctx context.Context, log *slog.Logger, changed func()) {
	seen := l.Current().files
	for tick := time.Tick(rereadEvery); len(l.Current().files) > 0; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		if found := l.Current().reread(); !maps.Equal(found, seen) {
			seen = found
			l.take(found, log)
			changed()
		}
	}
}

// reread leaves a pipe, such as a shell's <(…), as it was: that can be read only once.
func (s *Settings) reread() files {
	paths, kept := variables{}, files{}
	for name, content := range s.files {
		if info, err := os.Stat(tidy(s.vars.get(name))); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
			kept[name] = content
		} else {
			paths[name] = s.vars[name]
		}
	}
	maps.Copy(kept, readFiles(paths))
	return kept
}

// take puts the new files in force, but for the bad ones.
func (l *Live) take(found files, log *slog.Logger) {
	old := l.Current()
	next, err := load(old.vars, found)
	if err == nil && next.redisAddress() != old.redisAddress() {
		err = InvalidError{"REDIS_URL": "differs in more than its login, which takes a restart"}
	}
	if bad, ok := errors.AsType[InvalidError](err); ok {
		usable := maps.Clone(found)
		for name, fault := range bad {
			name = strings.TrimSuffix(name, "_FILE") + "_FILE"
			log.Error("a changed file cannot be used, so the old value stays", "setting", name, "fault", fault)
			if content, had := old.files[name]; had {
				usable[name] = content
			}
		}
		if !maps.Equal(usable, found) {
			l.take(usable, log)
		}
	}
	if err != nil {
		return
	}
	// Redis may get its new password a little later than the pods do.
	passwords := distinct(slices.Concat(next.login.passwords, old.login.passwords)...)
	next.login.passwords = passwords[:min(len(passwords), 6)]
	for name, content := range next.files {
		if content != old.files[name] {
			log.Info("a changed file was read", "setting", name)
		}
	}
	l.current.Store(next)
}

// redisAddress is REDIS_URL without what a new connection can follow.
func (s *Settings) redisAddress() secret.Value {
	u, err := url.Parse(s.RedisURL.Reveal())
	if err != nil {
		return s.RedisURL
	}
	if options := u.Query(); s.RedisMode == "sentinel" {
		options.Del("username")
		options.Del("password")
		u.RawQuery = options.Encode()
	} else {
		u.User = nil
	}
	return secret.New(u.String())
}
