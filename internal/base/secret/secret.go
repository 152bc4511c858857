// Package secret keeps tokens and passwords from being shown by accident.
package secret

import (
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"unique"
)

const hidden = "[secret]"

// A Value is a string that only Reveal shows. Values compare with ==, and the
// zero Value is the empty string.
type Value struct {
	// The string is behind a handle because fmt prints a struct's unexported
	// fields without calling their methods. All that it finds here is an address.
	handle unique.Handle[string]
}

// New hides s.
func New(s string) Value {
	if s == "" {
		return Value{}
	}
	return Value{handle: unique.Make(s)}
}

// Reveal returns the hidden string.
func (v Value) Reveal() string {
	if v.Empty() {
		return ""
	}
	return v.handle.Value()
}

// Is reports whether guess is the hidden string. Its timing does not show how near the guess is, or the string's length.
func (v Value) Is(guess string) bool {
	want := sha256.Sum256([]byte(v.Reveal()))
	got := sha256.Sum256([]byte(guess))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

// Empty reports whether the hidden string is empty.
func (v Value) Empty() bool { return v == Value{} }

// These methods keep fmt, slog and encoders from showing the string.

func (Value) String() string               { return hidden }
func (Value) GoString() string             { return hidden }
func (Value) LogValue() slog.Value         { return slog.StringValue(hidden) }
func (Value) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// UnmarshalText hides text.
func (v *Value) UnmarshalText(text []byte) error {
	*v = New(string(text))
	return nil
}
