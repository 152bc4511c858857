package backup

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"harvest-proxy/internal/store/grant"
)

// A Writer writes one backup, and holds one part of it at a time.
type Writer struct {
	w      io.Writer
	codec  grant.Codec
	header string
	// lines counts the lines that have been written.
	lines      int
	compressor *flate.Writer
}

// NewWriter writes the first line. It writes nothing if codec has no key.
func NewWriter(w io.Writer, codec grant.Codec, now time.Time) (*Writer, error) {
	// Only an unknown level is an error.
	compressor, _ := flate.NewWriter(nil, flate.BestSpeed)
	header := fmt.Sprintf("%s %d %s %s", signature, version, now.UTC().Format(time.RFC3339), rand.Text())
	writer := &Writer{w: w, codec: codec, header: header, compressor: compressor}
	err := writer.writeLine(header+" ", nil)
	return writer, err
}

// Write adds a part with these users' grants.
func (w *Writer) Write(grants map[string]*grant.Record) error {
	if len(grants) == 0 {
		return nil
	}
	var p part
	for user, r := range grants {
		raw, err := grant.Unencrypted.Encode(user, r)
		if err != nil {
			return err
		}
		p.Grants = append(p.Grants, entry{
			User:    user,
			Record:  json.RawMessage(raw.Record.Reveal()),
			History: json.RawMessage(raw.History),
		})
	}
	return w.writePart(p)
}

// Finish ends the backup. Without it, the file counts as cut off.
func (w *Writer) Finish() error { return w.writePart(part{Last: true}) }

func (w *Writer) writePart(p part) error {
	var compressed bytes.Buffer
	w.compressor.Reset(&compressed)
	if err := json.NewEncoder(w.compressor).Encode(p); err != nil {
		return err
	}
	if err := w.compressor.Close(); err != nil {
		return err
	}
	return w.writeLine("", compressed.Bytes())
}

func (w *Writer) writeLine(prefix string, plaintext []byte) error {
	ciphertext, err := w.codec.Encrypt(label(w.header, w.lines), plaintext)
	if err != nil {
		return err
	}
	w.lines++
	line := base64.StdEncoding.AppendEncode([]byte(prefix), ciphertext)
	_, err = w.w.Write(append(line, '\n'))
	return err
}
