package console

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"harvest-proxy/tokenstore"
)

// A snapshot is the grants in order, as a scan has found them. It is never changed.
type snapshot struct {
	entries []entry
	// takenAt is when the scan began.
	takenAt time.Time
	// partial means that the scan is still running, and has got only this far.
	partial bool
}

// countByState returns how many grants are in each state.
func (s snapshot) countByState() map[tokenstore.State]int {
	counts := map[tokenstore.State]int{}
	for _, e := range s.entries {
		counts[e.state]++
	}
	return counts
}

// search returns the users whose grants are in state, and have every word of query, in any case.
func (s snapshot) search(query string, state tokenstore.State) []string {
	words := strings.Fields(strings.ToLower(query))
	var users []string
	for _, e := range s.entries {
		inState := state == anyState || e.state == state
		if inState && e.containsAll(words) {
			users = append(users, e.user)
		}
	}
	return users
}

// An entry is the little that the index keeps of one grant.
type entry struct {
	user string
	// text is all that a search looks at, in lower case. It starts with the user, and so gives the order.
	text  string
	state tokenstore.State
}

func newEntry(s tokenstore.Status) entry {
	searchable := []string{s.User, orEmpty(s.Name), orEmpty(s.Email), orEmpty(s.Company), orEmpty(s.AccountID)}
	e := entry{
		text:  strings.ToLower(strings.Join(searchable, "\n")),
		state: s.State,
	}
	// Most names are in lower case already, and can share the text's memory.
	if strings.HasPrefix(e.text, s.User) {
		e.user = e.text[:len(s.User)]
	} else {
		e.user = strings.Clone(s.User)
	}
	return e
}

func (e entry) containsAll(words []string) bool {
	for _, word := range words {
		if !strings.Contains(e.text, word) {
			return false
		}
	}
	return true
}

// updates holds the new status of each of some users, or nil if the user's grant is gone.
type updates map[string]*tokenstore.Status

// applyTo returns entries with u in place of those users' own, sorted and with each user once.
// It reuses the memory of entries.
func (u updates) applyTo(entries []entry) []entry {
	entries = slices.DeleteFunc(entries, func(e entry) bool {
		_, updated := u[e.user]
		return updated
	})
	for _, status := range u {
		if status != nil {
			entries = append(entries, newEntry(*status))
		}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(strings.Compare(a.text, b.text), strings.Compare(a.user, b.user))
	})
	// A scan may meet a grant twice.
	return slices.CompactFunc(entries, func(a, b entry) bool { return a.user == b.user })
}
