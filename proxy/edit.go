package proxy

import (
	"errors"
	"io"

	"harvest-proxy/internal/secret"
)

// An edit changes a body piece by piece. It appends to out what the next piece
// becomes, and may hold some of it back until the last one.
type edit func(out, piece []byte, last bool) ([]byte, error)

// maskEdit blanks token wherever it is spelled, and keeps the body's length.
func maskEdit(token secret.Value) edit {
	var held []byte
	return func(out, piece []byte, last bool) ([]byte, error) {
		start := len(out)
		out = append(append(out, held...), piece...)
		settled := start + token.Mask(out[start:])
		if last {
			return out, nil
		}
		held = append(held[:0], out[settled:]...)
		return out[:settled], nil
	}
}

// An editReader streams source through an edit.
type editReader struct {
	source io.Reader
	edit   edit

	edited []byte
	read   int // how much of edited has been handed on
	err    error
}

func (r *editReader) Read(p []byte) (int, error) {
	for r.read == len(r.edited) && len(p) > 0 {
		if r.err != nil {
			return 0, r.err
		}
		// p is free to use as scratch space until it is filled.
		var n int
		n, r.err = r.source.Read(p)
		edited, err := r.edit(r.edited[:0], p[:n], errors.Is(r.err, io.EOF))
		if r.edited, r.read = edited, 0; err != nil {
			r.err = err
		}
	}
	n := copy(p, r.edited[r.read:])
	r.read += n
	return n, nil
}
