package console

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"harvest-proxy/tokenstore"
)

const (
	// A scan that is quicker than this is made anew for each page. A slower one is made in the
	// background, and then rests scanRest times as long as it took.
	quickScan = 300 * time.Millisecond
	scanRest  = 10
	// keepListing is how long a listing outlasts its scan, so that a console that nobody uses costs no memory.
	keepListing = 10 * time.Minute
	longestScan = 10 * time.Minute
)

// A lister is the part of admin.Grants that the directory needs.
type lister interface {
	EachPage(ctx context.Context, state tokenstore.State, visit func(page []tokenstore.Status, last bool) error) error
}

// A directory sorts, counts and searches the grants. Redis can do none of that, since
// states and logins are inside the seal, so it keeps a little of each in memory.
type directory struct {
	grants lister

	mu sync.Mutex
	// last is the latest scan that got through, and running the one under way. Either may be nil.
	last, running *scan
}

// A scan is one walk through the grants. The directory's lock guards it until done is closed.
type scan struct {
	entries []entry
	// noted is what people have changed while it ran. It may have read those grants earlier.
	noted        changes
	began, ended time.Time
	err          error
	done         chan struct{}
}

// changes holds users' grants by name, and nil for one that is gone.
type changes map[string]*tokenstore.Status

// onto returns entries in order, with c in place of those users' own. It reuses their memory.
func (c changes) onto(entries []entry) []entry {
	entries = slices.DeleteFunc(entries, func(e entry) bool {
		_, changed := c[e.user]
		return changed
	})
	for _, s := range c {
		if s != nil {
			entries = append(entries, newEntry(*s))
		}
	}
	return sorted(entries)
}

type entry struct {
	user string
	// text is all that a search looks at, in lower case. It starts with the user, and so gives the order.
	text  string
	state tokenstore.State
}

func newEntry(s tokenstore.Status) entry {
	e := entry{state: s.State, text: strings.ToLower(strings.Join([]string{s.User, orEmpty(s.Name), orEmpty(s.Email), orEmpty(s.Company), orEmpty(s.AccountID)}, "\n"))}
	// Most names can share the text's memory.
	if e.user = e.text[:min(len(s.User), len(e.text))]; e.user != s.User {
		e.user = strings.Clone(s.User)
	}
	return e
}

// A listing is the grants in order, as a scan has found them.
type listing struct {
	entries []entry
	at      time.Time
	// partial means that the first scan has got only this far.
	partial bool
}

func sorted(entries []entry) []entry {
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(strings.Compare(a.text, b.text), strings.Compare(a.user, b.user)) })
	// A scan may meet a grant twice.
	return slices.CompactFunc(entries, func(a, b entry) bool { return a.user == b.user })
}

// listing returns the best that can be had within patience. It waits longer only for Redis's first answer.
func (d *directory) listing(ctx context.Context, patience time.Duration) (listing, error) {
	s := d.choose()
	for wait := patience; ; wait = quickScan {
		select {
		case <-s.done:
			return listing{entries: s.entries, at: s.began}, s.err
		case <-ctx.Done():
			return listing{}, ctx.Err()
		case <-time.After(wait):
		}
		d.mu.Lock()
		entries, noted := slices.Clone(s.entries), maps.Clone(s.noted)
		d.mu.Unlock()
		if len(entries) > 0 {
			return listing{noted.onto(entries), s.began, true}, nil
		}
	}
}

// choose starts a scan if one is due, and returns the one to show.
func (d *directory) choose() *scan {
	d.mu.Lock()
	defer d.mu.Unlock()
	var took time.Duration
	if d.last != nil {
		took = d.last.ended.Sub(d.last.began)
	}
	slow := took > quickScan
	if d.running == nil && (!slow || time.Since(d.last.ended) > scanRest*took) {
		d.running = &scan{noted: changes{}, began: time.Now(), done: make(chan struct{})}
		go d.run(d.running)
	}
	if slow {
		return d.last
	}
	return d.running
}

func (d *directory) run(s *scan) {
	ctx, cancel := context.WithTimeout(context.Background(), longestScan)
	defer cancel()
	err := d.grants.EachPage(ctx, "", func(page []tokenstore.Status, _ bool) error {
		d.mu.Lock()
		defer d.mu.Unlock()
		for _, status := range page {
			s.entries = append(s.entries, newEntry(status))
		}
		return nil
	})
	d.mu.Lock()
	defer d.mu.Unlock()
	defer close(s.done)
	s.entries, s.ended, s.err = s.noted.onto(s.entries), time.Now(), err
	if d.last, d.running = s, nil; err != nil {
		d.last = nil
	}
	// The timer must not hold s itself, or each page would keep a listing for that long.
	began := s.began
	time.AfterFunc(keepListing, func() { d.drop(began) })
}

// note brings one user up to date in both scans, so that a person sees what they have just done. s is nil for a grant that is gone.
func (d *directory) note(user string, s *tokenstore.Status) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.running != nil {
		d.running.noted[user] = s
	}
	if d.last == nil {
		return
	}
	// Pages read a finished scan without the lock, so the change is made to a copy.
	changed := *d.last
	changed.entries = changes{user: s}.onto(slices.Clone(changed.entries))
	d.last = &changed
}

// drop forgets the last scan, if it is still the one that began then.
func (d *directory) drop(began time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last != nil && d.last.began.Equal(began) {
		d.last = nil
	}
}

// counts returns how many grants are in each state.
func (l listing) counts() map[tokenstore.State]int {
	counts := map[tokenstore.State]int{}
	for _, e := range l.entries {
		counts[e.state]++
	}
	return counts
}

// find returns the users whose grants are in state, if that is given, and have every word of search.
func (l listing) find(search string, state tokenstore.State) (users []string) {
	words := strings.Fields(strings.ToLower(search))
	for _, e := range l.entries {
		if (state == "" || e.state == state) && !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(e.text, word) }) {
			users = append(users, e.user)
		}
	}
	return users
}
