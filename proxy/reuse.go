package proxy

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/harvest"
)

// A stamp is what an answer depends on, besides its request.
type stamp struct {
	pass    pass
	edition edition
}

// reuseTerms say which earlier answers a request may be given.
type reuseTerms struct {
	stamp  stamp
	maxAge time.Duration
}

// allow reports whether an answer that was asked for at sent may serve. Nil terms allow none.
func (t *reuseTerms) allow(earlier stamp, sent time.Time) bool {
	return t != nil && t.stamp.pass == earlier.pass && t.stamp.edition.continues(earlier.edition) && time.Since(sent) < t.maxAge
}

// reuse gives a read the 200 that an identical one got, where the operator allows it.
type reuse struct {
	next     stage
	policy   reusePolicy
	outbound *outbound
	passes   passes
	editions *editions
	shelf    *shelf
	reused   prometheus.Counter
}

func (s *reuse) serve(r *request, p *progress) (*answer, error) {
	life := s.policy.life(r)
	if life <= 0 {
		return s.next.serve(r, p)
	}
	pass, err := s.passes.current(r)
	if err != nil {
		return nil, err
	}
	// The stamp is from before the call, so a write during the call spoils the answer too.
	maxAge, mayStore := callersTerms(r.header, life)
	key, terms := s.outbound.fingerprint(r), &reuseTerms{stamp{pass, s.editions.current(r, pass)}, maxAge}
	if k := s.shelf.take(key, terms); k != nil {
		a := k.answer(r)
		a.release, p.cacheStatus = k.release, "hit; ttl="+wholeSeconds(life-time.Since(k.sent))
		s.reused.Inc()
		return withAge(a), nil
	}
	p.reuse = terms
	asked := time.Now()
	a, err := s.next.serve(r, p)
	if err != nil {
		return nil, err
	}
	// Whatever this answer is, an earlier one must not come back after it.
	s.shelf.drop(key, asked)
	if p.cacheStatus = "fwd=miss"; maxAge == 0 {
		p.cacheStatus = "fwd=request"
	}
	// An answer that ends with its connection may have been cut short.
	if mayStore && a.kept != nil && a.StatusCode == http.StatusOK && p.pass == pass && !a.endsWithConnection() && s.shelf.put(key, terms.stamp, a.kept, life) {
		p.cacheStatus += "; stored"
	}
	return withAge(a), nil
}

func withAge(a *answer) *answer {
	if a.kept != nil {
		a.Header.Set("Age", wholeSeconds(time.Since(a.kept.sent)))
	}
	return a
}

func wholeSeconds(d time.Duration) string { return strconv.Itoa(int(d / time.Second)) }

// callersTerms applies a request's Cache-Control to the life that the operator allows.
func callersTerms(h http.Header, life time.Duration) (maxAge time.Duration, mayStore bool) {
	maxAge, mayStore = life, true
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(slices.Concat(h["Cache-Control"], h["Pragma"]), ",")), ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(directive), "="); name {
		case "no-store":
			maxAge, mayStore = 0, false
		case "no-cache":
			maxAge = 0
		case "max-age":
			// What is no number counts as zero, and one that is too large as the largest.
			seconds, _ := strconv.ParseUint(strings.Trim(value, `"`), 10, 32)
			maxAge = min(maxAge, time.Duration(seconds)*time.Second)
		}
	}
	return maxAge, mayStore
}

// A reusePolicy is Config.Reuse, with the longest paths first.
type reusePolicy struct {
	dialect *harvest.Dialect
	paths   [][]string
	lives   []time.Duration
}

func newReusePolicy(cfg Config, dialect *harvest.Dialect) reusePolicy {
	p := reusePolicy{dialect: dialect}
	for _, path := range slices.SortedFunc(maps.Keys(cfg.Reuse), func(a, b string) int {
		// Of two spellings of one path, the shorter life counts.
		return cmp.Or(len(segments(dialect, b))-len(segments(dialect, a)), cmp.Compare(cfg.Reuse[a], cfg.Reuse[b]))
	}) {
		p.paths, p.lives = append(p.paths, segments(dialect, path)), append(p.lives, cfg.Reuse[path])
	}
	return p
}

// life returns for how long r's answer may be reused.
func (p reusePolicy) life(r *request) time.Duration {
	if i := firstAbove(p.dialect, p.paths, r); i >= 0 && r.shareable() {
		return p.lives[i]
	}
	return 0
}
