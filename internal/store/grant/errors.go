package grant

import (
	"errors"

	"harvest-proxy/internal/base/problem"
)

// The errors that a caller gets for a grant that cannot be used.
var (
	ErrNotConnected = problem.New(problem.NotConnected,
		"No grant is stored for this user. Check the name, which is case-sensitive. "+
			"Send them a link from `harvest-proxy connect USER`, or store their tokens with `harvest-proxy grants put USER`.")
	ErrReauthorize = problem.New(problem.ReauthorizationRequired,
		"This user's grant has expired or was revoked. "+
			"Send them a link from `harvest-proxy connect USER`, or store new tokens with `harvest-proxy grants put USER`.")
)

// These are the reasons why a record that is intact may be unreadable to this process alone.
var (
	errUndecryptable = errors.New("it is encrypted, and no key in PROXY_ENCRYPTION_KEYS decrypts it for this user")
	errNewerFormat   = errors.New("it takes a newer harvest-proxy")
)

// MissingKeyAdvice ends the message of each error about a missing key.
const MissingKeyAdvice = "Add the missing key to PROXY_ENCRYPTION_KEYS. If it is really lost, give every pod a new key. " +
	"Then send people links from `harvest-proxy connect USER`, " +
	"or run `harvest-proxy grants delete USER` before you store their tokens."

// An unreadableError is a problem.Error that also keeps the reason, which is already part of its message.
type unreadableError struct {
	shown *problem.Error
	why   error
}

func (e *unreadableError) Error() string   { return e.shown.Error() }
func (e *unreadableError) Unwrap() []error { return []error{e.shown, e.why} }

// Unreadable returns the error for a record that cannot be decoded.
func Unreadable(why error) error {
	advice := "If that cannot be put right, replace it with `harvest-proxy grants put USER`."
	switch {
	case errors.Is(why, errUndecryptable):
		advice = MissingKeyAdvice
	case errors.Is(why, errNewerFormat):
		advice = "Upgrade, or else remove it with `harvest-proxy grants delete USER`."
	}
	message := "This user's record in Redis cannot be read, and was left as it is: " + why.Error() + ". " + advice
	return &unreadableError{shown: problem.New(problem.GrantUnreadable, message), why: why}
}

// NeedsKey reports whether err is about a record that no key of this process decrypts.
func NeedsKey(err error) bool { return errors.Is(err, errUndecryptable) }

// ReadableElsewhere reports whether err is about a record that another process may well be
// able to read. Such a record may hold the only live tokens, unlike one that is damaged.
func ReadableElsewhere(err error) bool { return NeedsKey(err) || errors.Is(err, errNewerFormat) }
