package grant

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/base/secret"
)

// How many digests a history keeps in Retired and in Replaced.
const (
	maxRetired  = 32
	maxReplaced = 4
)

// A History says what a user's latest tokens are, and which came before. It
// holds digests, never a token.
//
// It has a key of its own, which other applications and older pods do not
// write. It therefore outlasts a record that they overwrite or delete, and is
// gone only if Redis has lost it.
type History struct {
	// ID names the authorization.
	ID string `json:"id,omitempty"`
	// EditedAt is when the grant was last put or deleted. A refresh does
	// not change it, and it only ever moves forward.
	EditedAt time.Time `json:"given_at"`
	Deleted  bool      `json:"deleted,omitempty"`
	// DeletedAt is when the user's last deletion before this authorization was made.
	DeletedAt time.Time `json:"deleted_at,omitzero"`
	// Generation counts the authorization's tokens from 1.
	Generation int    `json:"generation,omitempty"`
	Access     digest `json:"access,omitempty"`
	Refresh    digest `json:"refresh,omitempty"`
	// Retired has a digest for each refresh: that of the old refresh token, or of
	// the old access token if Harvest gave no new refresh token. The first is always kept.
	Retired digests `json:"retired,omitempty"`
	// Replaced has the first retired digest of authorizations that this one has replaced.
	Replaced digests `json:"former,omitempty"`
	// SentAt is set from just before the refresh token is sent until the outcome is stored.
	SentAt time.Time `json:"sent_at,omitzero"`
}

// A digest is a short hash of a token. It is empty if the token is.
type digest string

func digestOf(token secret.Value) digest {
	if token.Empty() {
		return ""
	}
	sum := sha256.Sum256([]byte(token.Reveal()))
	return digest(base64.RawURLEncoding.EncodeToString(sum[:9]))
}

// digests is a list with spaces between, which keeps a History comparable and immutable.
type digests string

func (list digests) has(d digest) bool { return d != "" && strings.Contains(string(list), string(d)) }

// with adds d. Past limit it drops the second, since the first is the likeliest to come back.
func (list digests) with(d digest, limit int) digests {
	all := strings.Fields(string(list) + " " + string(d))
	if len(all) > limit {
		all = slices.Delete(all, 1, 2)
	}
	return digests(strings.Join(all, " "))
}

// first returns the oldest digest, which is empty if the list is.
func (list digests) first() digest {
	first, _, _ := strings.Cut(string(list), " ")
	return digest(first)
}

// supersedes reports whether h knows that t has since been refreshed.
func (h History) supersedes(t Tokens) bool {
	refresh := digestOf(t.Refresh)
	if refresh == "" {
		return false
	}
	if refresh != h.Refresh {
		// An external record's ID is the fingerprint of its first tokens, which may be older than the history.
		return h.Retired.has(refresh) || h.Replaced.has(refresh) || h.ID == t.fingerprint()
	}
	// A refresh may leave the refresh token as it is. Only the access token then tells old from new.
	access := digestOf(t.Access)
	return access != h.Access && (access == "" || h.Retired.has(access))
}

// isReplaced reports whether t belongs to an authorization that has been replaced.
func (h History) isReplaced(t Tokens) bool { return h.Replaced.has(digestOf(t.Refresh)) }

// afterRefresh returns h after a refresh that gave t.
func (h History) afterRefresh(t Tokens) History {
	retired := h.Access
	if refresh := digestOf(t.Refresh); refresh != h.Refresh {
		retired = h.Refresh
		h.Refresh = refresh
		h.SentAt = time.Time{}
	}
	h.Access = digestOf(t.Access)
	h.Retired = h.Retired.with(retired, maxRetired)
	h.Generation++
	return h
}

// nextEditTime returns the EditedAt for a put or a deletion that is made now.
// It is later than h's, even if the clock has gone back.
func (h History) nextEditTime(now time.Time) time.Time {
	return latest(now, h.EditedAt.Add(time.Nanosecond))
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Deletion returns the state that r's deletion leaves.
func (r *Record) Deletion(now time.Time) Record {
	return Record{History: History{Deleted: true, EditedAt: r.History.nextEditTime(now)}}
}

// reconciled joins a stored record, which may be empty, with the stored history h. The two can disagree,
// because other applications and older pods write only the record. The result is then Outdated, if the
// record has gone back to old tokens, or else Provisional, with a history that is brought up to date.
// external means that the tokens come from outside the proxy.
func (r Record) reconciled(h History, external bool, now time.Time) Record {
	r.History = h
	access := digestOf(r.Access)
	refresh := digestOf(r.Refresh)
	// own means that the proxy wrote these tokens, for the authorization that the history is about.
	own := !external && r.ID == h.ID
	switch {
	case r.Empty() && (h.Deleted || h == History{}):
		// They agree that there is no grant.
		return r
	case r.Empty():
		// Only the record is gone, so it was deleted, at a time that is not known.
		r = r.Deletion(time.Time{})
	case access == h.Access && refresh == h.Refresh:
		// The record has the latest tokens.
		r.Generation = h.Generation
		if own {
			return r
		}
		r.recordRepeatedPut(external, now)
	case h.supersedes(r.Tokens), own && 0 < r.Generation && r.Generation < h.Generation:
		r.Outdated = true
		return r
	case own, refresh != "" && refresh == h.Refresh:
		// A pod that keeps no history has refreshed it, or only the access token is new.
		r.History = h.afterRefresh(r.Tokens)
		r.Generation = r.History.Generation
		if !own {
			r.recordRepeatedPut(external, now)
		}
	default:
		r.startHistory(external, now)
	}
	r.Provisional = true
	return r
}

// startHistory replaces r's history with that of a new authorization, whose first tokens are r's.
func (r *Record) startHistory(external bool, now time.Time) {
	old := r.History
	if old == (History{}) && !external {
		// A release that kept no histories stored this, so whatever a pod holds came after it.
		now = time.Time{}
	}
	deletedAt := old.DeletedAt
	if old.Deleted {
		deletedAt = old.EditedAt
	}
	r.Generation = max(1, r.Generation)
	r.History = History{
		ID:         r.ID,
		EditedAt:   old.nextEditTime(now),
		DeletedAt:  deletedAt,
		Generation: r.Generation,
		Access:     digestOf(r.Access),
		Refresh:    digestOf(r.Refresh),
		Replaced:   old.Replaced.with(old.Retired.first(), maxReplaced),
	}
}

// recordRepeatedPut notes that the same authorization has been put again, and gives the record and its history one ID.
func (r *Record) recordRepeatedPut(external bool, now time.Time) {
	if external {
		r.ID = r.History.ID
	}
	r.History.ID = r.ID
	r.History.EditedAt = r.History.nextEditTime(now)
}
