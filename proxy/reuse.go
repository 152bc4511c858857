package proxy

import (
	"cmp"
	"hash/crc32"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/harvest"
)

// reuseStage gives a read the 200 that an identical read got earlier, on the paths where the operator
// allows it. The earlier read may have come from any caller. mergeStage, further down, buffers the responses.
type reuseStage struct {
	next        stage
	policy      reusePolicy
	outbound    *outbound
	source      credentialSource
	generations *generations
	cache       *responseCache
	reusedTotal prometheus.Counter
}

func (s *reuseStage) serve(req *request, state *requestState) (*response, error) {
	ttl := s.policy.ttl(req)
	if ttl <= 0 {
		return s.next.serve(req, state)
	}
	creds, err := s.source.settled(req, credentials{})
	if err != nil {
		return nil, err
	}
	// The version is taken before the call, so that a write during the call also makes the response stale.
	version := dataVersion{credentials: creds, generation: s.generations.current(req, creds)}
	maxAge, mayStore := applyCacheControl(req.header, ttl)
	criteria := &reuseCriteria{version: version, maxAge: maxAge}
	key := s.outbound.fingerprint(req)

	if resp := s.cache.get(key, criteria, req); resp != nil {
		state.cacheStatus = "hit; ttl=" + wholeSeconds(ttl-time.Since(resp.buffered.sentAt))
		s.reusedTotal.Inc()
		setAge(resp)
		return resp, nil
	}

	state.reuse = criteria
	askedAt := time.Now()
	resp, err := s.next.serve(req, state)
	if err != nil {
		return nil, err
	}
	if resp.buffered != nil {
		// A merged call may have been sent before this request arrived.
		askedAt = resp.buffered.sentAt
	}
	// Whatever this response is, an earlier one must not come back after it.
	s.cache.removeOlder(key, askedAt)

	state.cacheStatus = "fwd=miss"
	if maxAge == 0 {
		state.cacheStatus = "fwd=request"
	}
	// A response that ends with its connection may have been cut short.
	completeOK := resp.buffered != nil && resp.StatusCode == http.StatusOK && !resp.endsWithConnection()
	if mayStore && completeOK && state.credentials == creds {
		stored := s.cache.put(key, version, resp.buffered, ttl)
		if stored {
			state.cacheStatus += "; stored"
		}
	}
	setAge(resp)
	return resp, nil
}

func setAge(resp *response) {
	if resp.buffered != nil {
		resp.Header.Set("Age", wholeSeconds(time.Since(resp.buffered.sentAt)))
	}
}

// wholeSeconds rounds down.
func wholeSeconds(d time.Duration) string {
	return strconv.Itoa(int(d / time.Second))
}

// applyCacheControl narrows the time that the operator allows by the request's Cache-Control and Pragma.
func applyCacheControl(h http.Header, ttl time.Duration) (maxAge time.Duration, mayStore bool) {
	maxAge = ttl
	mayStore = true
	directives := strings.Join(slices.Concat(h["Cache-Control"], h["Pragma"]), ",")
	for directive := range strings.SplitSeq(strings.ToLower(directives), ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(directive), "=")
		switch name {
		case "no-store":
			maxAge = 0
			mayStore = false
		case "no-cache":
			maxAge = 0
		case "max-age":
			// ParseUint gives zero for what is no number, and the largest value for a number that is too large.
			seconds, _ := strconv.ParseUint(strings.Trim(value, `"`), 10, 32)
			maxAge = min(maxAge, time.Duration(seconds)*time.Second)
		}
	}
	return maxAge, mayStore
}

// A dataVersion is what a response depends on besides its request: whose token asked, and which writes had been made.
type dataVersion struct {
	credentials credentials
	generation  generation
}

// reuseCriteria say which earlier responses a request may be given.
type reuseCriteria struct {
	version dataVersion
	maxAge  time.Duration
}

// accepts reports whether a response of the given version, asked for at sentAt, will do. Nil criteria accept none.
func (c *reuseCriteria) accepts(earlier dataVersion, sentAt time.Time) bool {
	if c == nil {
		return false
	}
	sameData := c.version.credentials == earlier.credentials && c.version.generation.unchangedSince(earlier.generation)
	return sameData && time.Since(sentAt) < c.maxAge
}

// A reusePolicy is Config.Reuse, with the longest paths first. ttls[i] belongs to paths[i].
type reusePolicy struct {
	api   *harvest.APIVersion
	paths []pathSegments
	ttls  []time.Duration
}

func newReusePolicy(ttls map[string]time.Duration, api *harvest.APIVersion) reusePolicy {
	longestFirst := func(a, b string) int {
		byLength := cmp.Compare(len(segmentsOf(api, b)), len(segmentsOf(api, a)))
		// Of two spellings of one path, the shorter time counts.
		return cmp.Or(byLength, cmp.Compare(ttls[a], ttls[b]))
	}
	p := reusePolicy{api: api}
	for _, path := range slices.SortedFunc(maps.Keys(ttls), longestFirst) {
		p.paths = append(p.paths, segmentsOf(api, path))
		p.ttls = append(p.ttls, ttls[path])
	}
	return p
}

// ttl returns for how long the response to req may be reused.
func (p reusePolicy) ttl(req *request) time.Duration {
	i := matchPath(p.api, p.paths, req)
	if i < 0 || !req.shareable() {
		return 0
	}
	return p.ttls[i]
}

// A responseCache holds the responses that may be reused. When it is full, it evicts the least recently used.
type responseCache struct {
	mu        sync.Mutex
	freeBytes int64
	entries   *simplelru.LRU[fingerprint, *cacheEntry]
}

// A cacheEntry holds one reference to its response.
type cacheEntry struct {
	response *bufferedResponse
	version  dataVersion
	// expiry removes the entry, so that people's data does not stay in an idle pod.
	expiry *time.Timer
}

func newResponseCache(size int64) *responseCache {
	c := &responseCache{freeBytes: size}
	onRemove := func(_ fingerprint, entry *cacheEntry) {
		c.freeBytes += entry.response.size
		entry.expiry.Stop()
		entry.response.release()
	}
	// The limit is in bytes and not in entries. NewLRU fails only for a size below one.
	c.entries, _ = simplelru.NewLRU(math.MaxInt, onRemove)
	return c
}

// get returns req's own copy of a response that meets the criteria, or nil if there is none.
func (c *responseCache) get(key fingerprint, criteria *reuseCriteria, req *request) *response {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, found := c.entries.Get(key)
	if !found || !criteria.accepts(entry.version, entry.response.sentAt) {
		return nil
	}
	return entry.response.newResponse(req)
}

// put reports whether the response is now in the cache. It never replaces a newer one.
func (c *responseCache) put(key fingerprint, version dataVersion, response *bufferedResponse, ttl time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, found := c.entries.Peek(key); found && old.response.sentAt.After(response.sentAt) {
		return false
	}
	response.retain()
	entry := &cacheEntry{response: response, version: version}
	entry.expiry = time.AfterFunc(ttl-time.Since(response.sentAt), func() { c.expire(key, entry) })
	// Add alone would not call onRemove for the entry that it replaces.
	c.entries.Remove(key)
	c.entries.Add(key, entry)
	c.freeBytes -= response.size
	for c.freeBytes < 0 {
		c.entries.RemoveOldest()
	}
	return c.entries.Contains(key)
}

// removeOlder removes the response for key if it was asked for before t.
func (c *responseCache) removeOlder(key fingerprint, t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry, found := c.entries.Peek(key); found && entry.response.sentAt.Before(t) {
		c.entries.Remove(key)
	}
}

// expire removes entry, unless another has replaced it.
func (c *responseCache) expire(key fingerprint, entry *cacheEntry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if current, _ := c.entries.Peek(key); current == entry {
		c.entries.Remove(key)
	}
}

// A generation identifies an account's data between two writes.
type generation struct {
	// shared is the name that all pods have for it, or "" if that is not known.
	shared string
	// localWrites counts this pod's own writes, which it knows of even while Redis is down.
	localWrites uint64
}

// unchangedSince reports whether no write is known to have come between earlier and g.
func (g generation) unchangedSince(earlier generation) bool {
	return g.localWrites == earlier.localWrites && (g.shared == earlier.shared || g.shared == "")
}

// generations tracks the generation of each scope, which is an account or all of them.
type generations struct {
	// shared is how pods tell each other of writes. It may be nil. The public API calls a generation an edition.
	shared Editions
	// perAccount is false in an API version where two users may share an account without a sign of it.
	perAccount bool
	// localWrites has one counter for all the scopes that hash alike, which at worst ends reuse too soon.
	localWrites [1024]atomic.Uint64
}

func (g *generations) scope(req *request, creds credentials) string {
	if g.perAccount {
		return req.accountWith(creds)
	}
	return "all"
}

func (g *generations) counter(scope string) *atomic.Uint64 {
	hash := crc32.ChecksumIEEE([]byte(scope))
	return &g.localWrites[hash%uint32(len(g.localWrites))]
}

func (g *generations) current(req *request, creds credentials) generation {
	scope := g.scope(req, creds)
	current := generation{localWrites: g.counter(scope).Load()}
	if g.shared != nil {
		current.shared = g.shared.Current(scope)
	}
	return current
}

// advance starts a new generation, which makes every earlier response in the scope stale.
func (g *generations) advance(scope string) {
	g.counter(scope).Add(1)
	if g.shared != nil {
		g.shared.End(scope)
	}
}

// invalidateAgainAfter is for a write that got no response, since Harvest may still be carrying it out.
var invalidateAgainAfter = []time.Duration{time.Second, 5 * time.Second, 30 * time.Second}

// invalidateStage starts a new generation after a write, before the writer has its response.
// It is in the chain even if this pod reuses nothing, since another pod may.
type invalidateStage struct {
	next        stage
	generations *generations
}

func (s *invalidateStage) serve(req *request, state *requestState) (*response, error) {
	resp, err := s.next.serve(req, state)
	if !req.writes || state.calls == 0 {
		return resp, err
	}
	scope := s.generations.scope(req, state.credentials)
	s.generations.advance(scope)
	if err != nil {
		for _, delay := range invalidateAgainAfter {
			time.AfterFunc(delay, func() { s.generations.advance(scope) })
		}
	}
	return resp, err
}
