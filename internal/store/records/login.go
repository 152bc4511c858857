package records

import (
	"context"

	"harvest-proxy/internal/store/grant"
)

// LearnLogin stores whose user's grant is, if it is still the authorization id.
// It returns the record as it then stands.
func (e Editor) LearnLogin(ctx context.Context, user, id string, login grant.Login) (*grant.Record, error) {
	var replaced string
	r, changed, err := e.Records.Update(ctx, user, func(cur *Stored) bool {
		if cur.ID != id || cur.Login.Known() || !login.Known() {
			return false
		}
		replaced = cur.LearnLogin(login)
		return true
	})
	if changed {
		e.noteNewLogin(user, replaced, login)
	}
	return r, err
}

// noteNewLogin logs that user now stands for another person, if replaced says so.
func (e Editor) noteNewLogin(user, replaced string, login grant.Login) {
	if replaced != "" {
		e.Records.Log.Warn("user reconnected as someone else", "user", user, "previous_email", replaced, "email", login.Email)
	}
}
