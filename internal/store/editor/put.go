package editor

import (
	"context"
	"errors"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// Reconnect is Put for the tokens of an authorization that has only just been given. They are
// later than any others, so they also replace a record that this process cannot read.
func (e *Editor) Reconnect(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error) {
	put, err := e.newPendingPut(user, tokens, true)
	if err != nil {
		return nil, err
	}
	put.reconnect = true
	return e.store(ctx, user, put)
}

// A pendingPut is one user's new tokens, over all the tries that it takes to store them.
type pendingPut struct {
	tokens grant.Tokens
	// id names the new authorization. It is the same on every try, so a try recognizes the write of an earlier one.
	id        string
	overwrite bool
	// reconnect lets the tokens replace even a record that only another process may be able to read.
	reconnect bool
	clock     *sched.Clock

	// accepted means that the last try put the tokens in the record, and did not keep those that were there.
	accepted bool
	// previousEmail is set if the last try replaced the grant of another person at Harvest.
	previousEmail string
}

func (e *Editor) newPendingPut(user string, tokens grant.Tokens, overwrite bool) (*pendingPut, error) {
	if !naming.ValidUser(user) {
		return nil, naming.ErrInvalidUser
	}
	if tokens.Empty() {
		return nil, errors.New("tokenstore: the grant holds no token")
	}
	return &pendingPut{tokens: tokens, id: e.Records.Sched.NewID(), overwrite: overwrite, clock: e.Records.Clock}, nil
}

// apply makes one try. It is a records.EditFunc.
func (p *pendingPut) apply(stored *records.Stored) (store bool) {
	if stored.ID == p.id {
		// An earlier try was written but not confirmed. Writing again confirms it.
		return true
	}
	p.accepted = false
	p.previousEmail = ""
	if grant.ReadableElsewhere(stored.Err) && !p.reconnect {
		return false
	}
	exists := stored.Err != nil || !stored.Empty()
	if exists && !p.overwrite {
		return false
	}

	tokens := p.tokens
	if !tokens.IssuedAt.IsZero() {
		// Both times were counted from this machine's clock, and records go by Redis's.
		offset := p.clock.Offset()
		tokens.IssuedAt = tokens.IssuedAt.Add(offset)
		tokens.ExpiresAt = tokens.ExpiresAt.Add(offset)
	}
	next, keptLaterTokens := stored.AfterPut(tokens, p.id, p.clock.Now())
	stored.Record = next
	if !keptLaterTokens {
		p.accepted = true
		p.previousEmail = stored.SetLogin(tokens.Login)
	}
	return true
}
