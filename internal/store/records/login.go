package records

import (
	"context"

	"harvest-proxy/internal/store/grant"
)

// SetLogin stores login with user's grant, if the grant is still the authorization
// id and its login is not known yet. It returns the record as it then stands.
func (rs *Records) SetLogin(ctx context.Context, user, id string, login grant.Login) (*grant.Record, error) {
	var previousEmail string
	r, changed, err := rs.Update(ctx, user, func(stored *Stored) bool {
		if stored.ID != id || stored.Login.Known() || !login.Known() {
			return false
		}
		previousEmail = stored.SetLogin(login)
		return true
	})
	if changed && previousEmail != "" {
		rs.LogLoginChange(user, previousEmail, login)
	}
	return r, err
}

// LogLoginChange warns that user's grant has come to act as another person at Harvest.
func (rs *Records) LogLoginChange(user, previousEmail string, login grant.Login) {
	rs.Log.Warn("user reconnected as someone else", "user", user, "previous_email", previousEmail, "email", login.Email)
}
