package grant

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/secret"
)

// How many digests a history keeps.
const maxRetired, maxFormer = 32, 4

// A History says what a user's latest tokens are, and which came before. It
// holds digests, never a token.
//
// It has a key of its own, which other applications and older pods do not
// write. It therefore outlasts a record that they overwrite or delete, and is
// gone only if Redis has lost it.
type History struct {
	// ID names the authorization.
	ID string `json:"id,omitempty"`
	// GivenAt is when the grant was last stored or deleted from outside, as
	// opposed to refreshed. It only ever moves forward.
	GivenAt time.Time `json:"given_at"`
	Deleted bool      `json:"deleted,omitempty"`
	// DeletedAt is when the user's last deletion before this authorization was made.
	DeletedAt time.Time `json:"deleted_at,omitzero"`
	// Generation counts the authorization's tokens from 1.
	Generation int    `json:"generation,omitempty"`
	Access     digest `json:"access,omitempty"`
	Refresh    digest `json:"refresh,omitempty"`
	// Retired has a digest for each refresh: that of the old refresh token, or of
	// the old access token if Harvest gave no new refresh token. The first is always kept.
	Retired digests `json:"retired,omitempty"`
	// Former has the first retired digest of authorizations that this one has replaced.
	Former digests `json:"former,omitempty"`
	// SentAt is set from just before the refresh token is sent until the outcome is stored.
	SentAt time.Time `json:"sent_at,omitzero"`
}

// A digest stands for a token. It is empty if the token is.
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

// outdates reports whether t has since been refreshed.
func (h History) outdates(t Tokens) bool {
	refresh := digestOf(t.Refresh)
	if refresh == "" {
		return false
	}
	if refresh != h.Refresh {
		// A plain record's first tokens are its ID, which reaches back to before it had a history.
		return h.Retired.has(refresh) || h.Former.has(refresh) || h.ID == t.fingerprint()
	}
	access := digestOf(t.Access)
	return access != h.Access && (access == "" || h.Retired.has(access))
}

// former reports whether t belongs to an authorization that has been replaced.
func (h History) former(t Tokens) bool { return h.Former.has(digestOf(t.Refresh)) }

// followedBy returns h after a refresh that gave t.
func (h History) followedBy(t Tokens) History {
	retired := h.Access
	if refresh := digestOf(t.Refresh); refresh != h.Refresh {
		retired, h.Refresh, h.SentAt = h.Refresh, refresh, time.Time{}
	}
	h.Access, h.Retired, h.Generation = digestOf(t.Access), h.Retired.with(retired, maxRetired), h.Generation+1
	return h
}

// next returns the GivenAt of what is given now.
func (h History) next(now time.Time) time.Time { return latest(now, h.GivenAt.Add(time.Nanosecond)) }

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Deletion returns the state that r's deletion leaves.
func (r *Record) Deletion(now time.Time) Record {
	return Record{History: History{Deleted: true, GivenAt: r.History.next(now)}}
}

// withHistory returns a stored record, which may be empty, as the stored history
// explains it. foreign means that the tokens come from outside the proxy.
func (r Record) withHistory(h History, foreign bool, now time.Time) Record {
	r.History = h
	access, refresh := digestOf(r.Access), digestOf(r.Refresh)
	refreshedHere := !foreign && r.ID == h.ID
	switch {
	case r.Empty() && (h.Deleted || h == History{}):
		return r
	case r.Empty():
		// Only the record is gone, so it was deleted, at a time that is not known.
		r = r.Deletion(time.Time{})
	case access == h.Access && refresh == h.Refresh:
		if r.Generation = h.Generation; refreshedHere {
			return r
		}
		r.giveAgain(foreign, now)
	case h.outdates(r.Tokens), refreshedHere && 0 < r.Generation && r.Generation < h.Generation:
		r.Outdated = true
		return r
	case refreshedHere, refresh != "" && refresh == h.Refresh:
		// A pod that keeps no history has refreshed it, or only the access token is new.
		r.History = h.followedBy(r.Tokens)
		if r.Generation = r.History.Generation; !refreshedHere {
			r.giveAgain(foreign, now)
		}
	default:
		if h == (History{}) && !foreign {
			// The proxy stored this before it kept histories, so whatever a pod holds came after.
			now = time.Time{}
		} else if h.Deleted {
			h.DeletedAt = h.GivenAt
		}
		first, _, _ := strings.Cut(string(h.Retired), " ")
		r.Generation = max(1, r.Generation)
		r.History = History{
			ID: r.ID, GivenAt: h.next(now), DeletedAt: h.DeletedAt, Generation: r.Generation,
			Access: access, Refresh: refresh, Former: h.Former.with(digest(first), maxFormer),
		}
	}
	r.Provisional = true
	return r
}

// giveAgain notes that r's authorization has been stored anew, and gives both keys one ID for it.
func (r *Record) giveAgain(foreign bool, now time.Time) {
	if foreign {
		r.ID = r.History.ID
	}
	r.History.ID, r.History.GivenAt = r.ID, r.History.next(now)
}
