// Package secret keeps tokens and passwords from being shown by accident.
package secret

import (
	"log/slog"
	"unique"
)

const hidden = "[secret]"

// A Value is a string that only Reveal shows. Values compare with ==, and the
// zero Value is the empty string.
type Value struct {
	// A handle, because fmt prints a struct's unexported fields without
	// asking their methods: all it finds here is an address.
	handle unique.Handle[string]
}

// New hides s.
func New(s string) Value {
	if s == "" {
		return Value{}
	}
	return Value{unique.Make(s)}
}

// Reveal returns the hidden string.
func (v Value) Reveal() string {
	if v.Empty() {
		return ""
	}
	return v.handle.Value()
}

// Empty reports whether the hidden string is empty.
func (v Value) Empty() bool { return v == Value{} }

func (Value) String() string               { return hidden }
func (Value) GoString() string             { return hidden }
func (Value) LogValue() slog.Value         { return slog.StringValue(hidden) }
func (Value) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// UnmarshalText hides text.
func (v *Value) UnmarshalText(text []byte) error {
	*v = New(string(text))
	return nil
}
