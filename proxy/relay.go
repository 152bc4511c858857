package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// relay writes an answer to its caller, passing on each piece of the body as it
// comes. It calls starting just before the status goes out, and fails only before that.
func relay(w http.ResponseWriter, a *answer, starting func(status int)) error {
	body, err := a.open()
	defer body.release()
	if err != nil {
		return problem.From(err, errUnreachable.Because(secret.Unquoted(err)))
	}
	// Without an entry, net/http would guess a type.
	w.Header()["Content-Type"] = nil
	maps.Copy(w.Header(), a.Header)
	starting(a.StatusCode)
	w.WriteHeader(a.StatusCode)
	for {
		piece, err := body.next()
		_, unwritten := w.Write(piece)
		if unwritten == nil && errors.Is(err, io.EOF) {
			return nil
		}
		// Flushing only hurries the piece along; a failure shows in the next write.
		_ = http.NewResponseController(w).Flush()
		if unwritten != nil || err != nil {
			// The status has gone out, so only a broken connection can tell the caller.
			panic(http.ErrAbortHandler)
		}
	}
}
