package records

import (
	"context"
	"errors"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/username"
)

// An Editor makes the changes that come from outside the refresh protocol: new tokens, deletions,
// backups and logins. It decides what each does to a record, and Records stores that.
type Editor struct{ Records *Records }

// Put stores tokens as user's grant, in place of whatever was there. If they have
// since been refreshed, the later ones are kept.
func (e Editor) Put(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error) {
	g, err := e.newGift(user, tokens, true)
	if err != nil {
		return nil, err
	}
	// A compare-and-set here too: a plain SET that was re-sent could undo a refresh.
	cur, _, err := e.Records.edit(ctx, user, g.apply)
	if err != nil {
		return nil, err
	}
	e.noteNewLogin(user, g.replaced, tokens.Login)
	return cur.Found()
}

// A gift is tokens on their way into Redis.
type gift struct {
	tokens    grant.Tokens
	id        string
	overwrite bool
	clock     *sched.Clock
	// taken says whether apply has last put the tokens in.
	taken bool
	// replaced is the e-mail address of someone else whose grant that has replaced.
	replaced string
}

func (e Editor) newGift(user string, tokens grant.Tokens, overwrite bool) (*gift, error) {
	if !username.Valid(user) {
		return nil, username.ErrInvalid
	}
	if tokens.Empty() {
		return nil, errors.New("tokenstore: the grant holds no token")
	}
	return &gift{tokens: tokens, id: e.Records.Sched.NewID(), overwrite: overwrite, clock: e.Records.Clock}, nil
}

// apply edits cur, and reports whether it is to be written.
func (g *gift) apply(cur *Stored) bool {
	if cur.ID == g.id {
		// An earlier try landed unconfirmed. Writing again confirms it.
		return true
	}
	if g.taken = false; !g.overwrite && (cur.Err != nil || !cur.Empty()) {
		return false
	}
	tokens := g.tokens
	if offset := g.clock.Offset(); !tokens.IssuedAt.IsZero() {
		// These two were counted from this machine's clock.
		tokens.IssuedAt, tokens.ExpiresAt = tokens.IssuedAt.Add(offset), tokens.ExpiresAt.Add(offset)
	}
	var kept bool
	cur.Record, kept = cur.Given(tokens, g.id, g.clock.Now())
	if g.taken, g.replaced = !kept, ""; g.taken {
		g.replaced = cur.LearnLogin(tokens.Login)
	}
	return true
}

// Delete removes user's grant, and reports whether there was one. It returns the
// state that it leaves, which no pod writes an earlier one over.
func (e Editor) Delete(ctx context.Context, user string) (_ *grant.Record, existed bool, err error) {
	if !username.Valid(user) {
		return nil, false, username.ErrInvalid
	}
	cur, err := e.Records.Read(ctx, user)
	if err != nil {
		return nil, false, err
	}
	gone := &Stored{User: user, Record: cur.Deletion(e.Records.Now())}
	if gone.Raw, err = e.Records.Codec.Encode(user, &gone.Record); err != nil {
		return nil, false, err
	}
	if existed, err = e.Records.DB.Delete(ctx, user, gone.Raw.History); err != nil {
		return nil, false, err
	}
	e.Records.File(ctx, gone)
	return new(gone.Record), existed, nil
}
