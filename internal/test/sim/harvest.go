package sim

import (
	"strconv"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
)

// A rotation is one way in which Harvest might treat the tokens in a refresh. The real one is not known.
type rotation struct{ reuseRevokes, oldAccessLives, oldRefreshLives, noNewRefresh bool }

// rotations are those that a schedule picks from. The harshest come up most often.
var rotations = []rotation{
	{reuseRevokes: true}, {reuseRevokes: true}, {reuseRevokes: true, oldAccessLives: true},
	{}, {oldAccessLives: true}, {oldRefreshLives: true}, {noNewRefresh: true}, {noNewRefresh: true, oldAccessLives: true},
}

// An authorization is one consent by one user, with all the tokens that follow from it.
type authorization struct {
	user     string
	original grant.Tokens
	revoked  bool
	// recipient is the pod that was sent its latest tokens, if any, and arrived is when they did.
	recipient *pod
	arrived   time.Duration
}

type token struct {
	of    *authorization
	spent bool
	// expires is set for an access token, and access for a refresh token.
	expires time.Duration
	access  *token
}

// A harvest is the tokens that Harvest has issued.
type harvest struct {
	*loop
	rotation
	life   time.Duration
	tokens map[secret.Value]*token
}

func (h *harvest) issue(kind string, t *token) secret.Value {
	value := secret.New(kind + strconv.Itoa(len(h.tokens)))
	h.tokens[value] = t
	return value
}

func (h *harvest) authorize(user string) *authorization {
	a := &authorization{user: user}
	access := &token{of: a, expires: h.now + h.life}
	a.original = grant.Tokens{
		Access: h.issue("access", access), Refresh: h.issue("refresh", &token{of: a, access: access}),
		ExpiresAt: epoch.Add(access.expires), Account: "1",
	}
	return a
}

// lives reports whether Harvest would accept the token.
func (h *harvest) lives(value secret.Value) bool {
	t := h.tokens[value]
	return t != nil && !t.spent && !t.of.revoked && (t.access != nil || h.now < t.expires)
}

// owner returns the authorization of a token, live or not, or nil.
func (h *harvest) owner(value secret.Value) *authorization {
	if t := h.tokens[value]; t != nil {
		return t.of
	}
	return nil
}

var rejection = grant.Response{Outcome: grant.InvalidGrant, Reason: "invalid_grant"}

// refresh acts on a refresh token.
func (h *harvest) refresh(value secret.Value) grant.Response {
	old := h.tokens[value]
	if !h.lives(value) {
		if old != nil && h.reuseRevokes {
			old.of.revoked = true
		}
		return rejection
	}
	old.access.spent = !h.oldAccessLives
	old.access = &token{of: old.of, expires: h.now + h.life}
	response := grant.Response{Outcome: grant.Issued, Access: h.issue("access", old.access), Lifetime: h.life}
	if !h.noNewRefresh {
		old.spent, response.Refresh = !h.oldRefreshLives, h.issue("refresh", &token{of: old.of, access: old.access})
	}
	return response
}
