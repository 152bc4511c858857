package grant

import "harvest-proxy/internal/base/problem"

// The errors that a caller gets for a grant that cannot be used.
var (
	ErrNotConnected = problem.New(problem.NotConnected,
		"No grant is stored for this user. Check the name, which is case-sensitive. "+
			"Send them a link from `harvest-proxy connect USER`, or store their tokens with `harvest-proxy grants put USER`.")
	ErrReauthorize = problem.New(problem.ReauthorizationRequired,
		"This user's grant has expired or was revoked. "+
			"Send them a link from `harvest-proxy connect USER`, or store new tokens with `harvest-proxy grants put USER`.")
)

// Unreadable returns the error for a record that cannot be decoded.
func Unreadable(why error) error {
	return problem.New(problem.GrantUnreadable,
		"This user's record in Redis cannot be read, and was left as it is: "+why.Error()+
			". If that cannot be put right, replace it with `harvest-proxy grants put USER`.")
}
