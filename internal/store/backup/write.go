package backup

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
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
	seals  int
	packer *flate.Writer
}

// NewWriter writes the first line. It writes nothing if codec has no key.
func NewWriter(w io.Writer, codec grant.Codec, now time.Time) (*Writer, error) {
	// Only an unknown level is an error.
	packer, _ := flate.NewWriter(nil, flate.BestSpeed)
	bw := &Writer{w: w, codec: codec, packer: packer, header: fmt.Sprint(signature, " ", version, " ", now.UTC().Format(time.RFC3339), " ", rand.Text())}
	return bw, bw.writeLine(bw.header+" ", nil)
}

// Write adds a part with these users' grants.
func (w *Writer) Write(grants map[string]*grant.Record) error {
	if len(grants) == 0 {
		return nil
	}
	var p part
	for user, r := range grants {
		raw, err := grant.Unsealed.Encode(user, r)
		if err != nil {
			return err
		}
		p.Grants = append(p.Grants, entry{user, json.RawMessage(raw.Record.Reveal()), json.RawMessage(raw.History)})
	}
	return w.writePart(p)
}

// Finish ends the backup. Without it, the file counts as cut off.
func (w *Writer) Finish() error { return w.writePart(part{Last: true}) }

func (w *Writer) writePart(p part) error {
	var packed bytes.Buffer
	w.packer.Reset(&packed)
	if err := errors.Join(json.NewEncoder(w.packer).Encode(p), w.packer.Close()); err != nil {
		return err
	}
	return w.writeLine("", packed.Bytes())
}

func (w *Writer) writeLine(start string, plain []byte) error {
	sealed, err := w.codec.Seal(label(w.header, w.seals), plain)
	if err != nil {
		return err
	}
	w.seals++
	_, err = w.w.Write(append(base64.StdEncoding.AppendEncode([]byte(start), sealed), '\n'))
	return err
}
