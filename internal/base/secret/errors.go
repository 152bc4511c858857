package secret

import (
	"errors"
	"net/url"
	"strings"
)

// Unquoted returns err's text as a new error, cut off at the first quotation mark.
// Network libraries quote URLs, and Redis and HTTP peers quote what they were
// sent, so a quotation is where a secret gets into an error.
func Unquoted(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	text := err.Error()
	if at := strings.IndexAny(text, "\"'`"); at >= 0 {
		text = text[:at] + "…"
	}
	return errors.New(text)
}
