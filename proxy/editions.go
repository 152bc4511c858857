package proxy

import (
	"hash/crc32"
	"sync/atomic"
	"time"
)

// An edition is an account's data between two writes.
type edition struct {
	// shared is the fleet's name for it, or "" if that is not known.
	shared string
	// writes counts this pod's, which it knows of even while Redis is down.
	writes uint64
}

// continues reports whether no write is known to have come between earlier and e.
func (e edition) continues(earlier edition) bool {
	return e.writes == earlier.writes && (e.shared == earlier.shared || e.shared == "")
}

type editions struct {
	// shared may be nil.
	shared Editions
	// perAccount is false in a dialect where two users may share an account without a sign of it.
	perAccount bool
	// writes has one counter for all the scopes that hash alike, which at worst ends reuse too soon.
	writes [1024]atomic.Uint64
}

func (es *editions) scope(r *request, p pass) (name string, writes *atomic.Uint64) {
	if name = "all"; es.perAccount {
		name = r.accountWith(p)
	}
	return name, &es.writes[crc32.ChecksumIEEE([]byte(name))%uint32(len(es.writes))]
}

func (es *editions) current(r *request, p pass) (e edition) {
	scope, writes := es.scope(r, p)
	if e.writes = writes.Load(); es.shared != nil {
		e.shared = es.shared.Current(scope)
	}
	return e
}

// afterthoughts are when reuse ends again after a write that got no answer, since Harvest may still be at work on it.
var afterthoughts = []time.Duration{time.Second, 5 * time.Second, 30 * time.Second}

// endReuse starts a new edition after a write, before the writer has its answer.
// It is there even if this pod reuses nothing, since another may.
type endReuse struct {
	next     stage
	editions *editions
}

func (s *endReuse) serve(r *request, p *progress) (*answer, error) {
	a, err := s.next.serve(r, p)
	if !r.writes || p.calls == 0 {
		return a, err
	}
	scope, writes := s.editions.scope(r, p.pass)
	end := func() {
		if writes.Add(1); s.editions.shared != nil {
			s.editions.shared.End(scope)
		}
	}
	if end(); err != nil {
		for _, delay := range afterthoughts {
			time.AfterFunc(delay, end)
		}
	}
	return a, err
}
