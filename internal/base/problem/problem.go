// Package problem defines the proxy's own errors and how a client is told of them.
package problem

import (
	"errors"
	"fmt"
	"time"
)

// A Code names a kind of error. Codes are part of the public contract.
type Code string

// The codes. Their HTTP statuses are in response.go.
const (
	UserRequired            Code = "user_required"
	InvalidUser             Code = "invalid_user"
	AmbiguousUser           Code = "ambiguous_user"
	AccountRequired         Code = "account_required"
	BadRequest              Code = "bad_request"
	Unauthenticated         Code = "unauthenticated"
	NotConnected            Code = "not_connected"
	ReauthorizationRequired Code = "reauthorization_required"
	Forbidden               Code = "forbidden"
	AccountChanged          Code = "account_changed"
	TooLarge                Code = "too_large"
	RateLimited             Code = "rate_limited"
	GrantUnreadable         Code = "grant_unreadable"
	RefreshFailed           Code = "refresh_failed"
	UpstreamUnreachable     Code = "upstream_unreachable"
	StoreUnavailable        Code = "store_unavailable"
	Overloaded              Code = "overloaded"
	UpstreamTimeout         Code = "upstream_timeout"
)

// An Error is a failure to report to a client. The client sees Code and Message, and only the log sees Cause.
type Error struct {
	Code Code
	// Message says what happened and what to do next.
	Message string
	// Cause is for the log alone. It may be nil, and holds no secret.
	Cause error
	// RetryAfter is how long the client should wait. With a 429 or a 503, zero means a second.
	RetryAfter time.Duration
}

// New returns an Error with no cause.
func New(code Code, message string) *Error {
	return &Error{Code: code, Message: message}
}

// Error returns the message with its cause, for the log.
func (e *Error) Error() string {
	if e.Cause == nil {
		return e.Message
	}
	return fmt.Sprintf("%s (%v)", e.Message, e.Cause)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }

// ErrorCode lets code outside this module read the code.
func (e *Error) ErrorCode() string { return string(e.Code) }

type coded interface {
	error
	ErrorCode() string
}

// From returns err as an Error. One that carries no known code gets the
// fallback's code and message, so that its own text never reaches a client.
func From(err error, fallback *Error) *Error {
	if known, ok := recognize(err); ok {
		return known
	}
	return fallback.Because(err)
}

// recognize returns err as an Error, if it is one or has a known code. Other modules
// cannot make an Error, so theirs have only a method ErrorCode.
func recognize(err error) (*Error, bool) {
	if known, ok := errors.AsType[*Error](err); ok {
		return known, true
	}
	if other, ok := errors.AsType[coded](err); ok && Code(other.ErrorCode()).Status() != 0 {
		return New(Code(other.ErrorCode()), other.Error()), true
	}
	return nil, false
}

// Because returns a copy of e with the given cause.
func (e *Error) Because(cause error) *Error {
	copied := *e
	copied.Cause = cause
	return &copied
}

// Is reports whether err has the given code, whether or not it is an Error.
func Is(err error, code Code) bool {
	known, ok := recognize(err)
	return ok && known.Code == code
}
