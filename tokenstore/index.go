package tokenstore

import (
	"context"
	"math/rand/v2"
	"strconv"
	"time"
)

// The index lets the sweep find due grants, and count all grants, without
// reading them. It is only a hint: the repair scan rebuilds it from the records.
func (s *Store) indexKeys() []string {
	return []string{s.indexKey("due"), s.indexKey("failing"), s.indexKey("reauthorize"), s.indexKey("events")}
}

// An indexEntry is a user's record, or nil if there is none.
type indexEntry struct {
	user   string
	record *record
}

// index files the entries. A failure is left to the repair scan.
func (s *Store) index(ctx context.Context, entries ...indexEntry) {
	if len(entries) == 0 {
		return
	}
	now := time.Now()
	args := make([]string, 0, 4*len(entries))
	for _, e := range entries {
		if e.record == nil {
			args = append(args, e.user, "", "", "")
		} else {
			args = append(args, e.user, s.dueScore(e.record), string(e.record.state(now)), eventScore(e.record))
		}
	}
	if _, err := ask(ctx, s, func(ctx context.Context) (int, error) {
		return indexScript.Run(ctx, s.cfg.Redis, s.indexKeys(), args).Int()
	}); err != nil {
		s.cfg.Log.Debug("index not updated", "error", err)
	}
}

// dueScore returns when the sweep should next look at r, in Unix milliseconds.
func (s *Store) dueScore(r *record) string {
	var at time.Time
	switch {
	case r.refreshable():
		at = r.refreshAt(s.cfg.RefreshAhead)
		// Grants that arrived together drift apart, well before they expire.
		if slack := r.expiresAt.Sub(at) / 10; slack > 0 && r.Failures == 0 && !at.IsZero() {
			at = at.Add(rand.N(slack))
		}
	case !r.marked() && !r.expiresAt.IsZero():
		at = r.expiresAt
	default:
		return "+inf"
	}
	return strconv.FormatInt(max(0, at.UnixMilli()+1), 10)
}

// eventScore returns when r's event should be delivered, in index.lua's terms.
func eventScore(r *record) string {
	switch {
	case r.marked() && !r.Announced:
		return "now"
	case !r.marked() && r.refresh.Empty() && !r.expiresAt.IsZero():
		return strconv.FormatInt(r.expiresAt.UnixMilli()+1, 10)
	default:
		return ""
	}
}

// claim takes up to limit members of a sorted set that were due at cutoff.
func (s *Store) claim(ctx context.Context, key string, cutoff time.Time, limit int) ([]string, error) {
	return ask(ctx, s, func(ctx context.Context) ([]string, error) {
		return claimScript.Run(ctx, s.cfg.Redis, []string{key},
			cutoff.UnixMilli(), time.Now().Add(s.timing.lease).UnixMilli(), limit).StringSlice()
	})
}

// countGrants sets the grants gauge.
func (s *Store) countGrants(ctx context.Context) error {
	n, err := ask(ctx, s, func(ctx context.Context) ([]int64, error) {
		return countScript.Run(ctx, s.cfg.Redis, s.indexKeys()).Int64Slice()
	})
	if err != nil {
		return err
	}
	s.meters.Grants.WithLabelValues(string(Active)).Set(float64(n[0] - n[1] - n[2]))
	s.meters.Grants.WithLabelValues(string(RefreshFailing)).Set(float64(n[1]))
	s.meters.Grants.WithLabelValues(string(NeedsReauthorization)).Set(float64(n[2]))
	return nil
}
