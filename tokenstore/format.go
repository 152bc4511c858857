package tokenstore

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"harvest-proxy/internal/secret"
)

// formatVersion is what this code writes, and the newest that it opens.
const formatVersion = 1

// A document is a record as JSON. Another application writes the plain fields
// alone. A sealed document has only Version and Sealed, which holds an unsealed one.
type document struct {
	Version int `json:"version,omitempty"`
	plainFields
	Proxy  *notes `json:"proxy,omitempty"`
	Sealed []byte `json:"sealed,omitempty"`
}

type notes struct {
	// For is the fingerprint of the tokens that the notes are about. An
	// application that edits new tokens into a record thus voids the old notes.
	For      string    `json:"for"`
	IssuedAt time.Time `json:"issued_at,omitzero"`
	bookkeeping
}

// stored is a record as it was read from Redis.
type stored struct {
	record
	// raw is the value that a compare-and-set must find.
	raw secret.Value
	// foreign means that another application wrote these tokens.
	foreign bool
	// key is the position of the key that opened the record, or unsealed.
	key int
}

func (g Grant) fingerprint() string {
	sum := sha256.Sum256([]byte(g.access.Reveal() + "\n" + g.refresh.Reveal()))
	return hex.EncodeToString(sum[:12])
}

func (s *Store) encode(user string, r *record) (secret.Value, error) {
	doc := document{
		Version:     formatVersion,
		plainFields: plainFields{AccessToken: r.access.Reveal(), RefreshToken: r.refresh.Reveal(), AccountID: scalar(r.account)},
		Proxy:       &notes{For: r.fingerprint(), IssuedAt: r.issuedAt, bookkeeping: r.bookkeeping},
	}
	if !r.expiresAt.IsZero() {
		doc.ExpiresAt = scalar(r.expiresAt.UTC().Format(time.RFC3339Nano))
	}
	data, err := json.Marshal(doc)
	if err == nil && s.keys.seals() {
		data, err = json.Marshal(document{Version: formatVersion, Sealed: s.keys.seal(user, data)})
	}
	return secret.New(string(data)), err
}

// decode always returns raw in its result, so that Put can replace a record
// that it cannot read.
func (s *Store) decode(user, raw string) (stored, error) {
	cur := stored{raw: secret.New(raw), key: unsealed}
	doc, err := parseDocument([]byte(raw))
	if err == nil && doc.Sealed != nil {
		var inner []byte
		if inner, cur.key, err = s.keys.open(user, doc.Sealed); err == nil {
			doc, err = parseDocument(inner)
		}
	}
	if err == nil {
		cur.Grant, err = doc.grant()
	}
	if err != nil {
		return cur, unreadable(err)
	}
	if fingerprint := cur.fingerprint(); doc.Proxy == nil || doc.Proxy.For != fingerprint {
		cur.foreign, cur.ID = true, fingerprint
	} else {
		cur.issuedAt, cur.bookkeeping = doc.Proxy.IssuedAt, doc.Proxy.bookkeeping
	}
	return cur, nil
}

func parseDocument(data []byte) (document, error) {
	// The version is read alone, since the rest may have another shape by then.
	var format struct {
		Version int `json:"version"`
	}
	if unmarshal(data, &format) == nil && format.Version > formatVersion {
		return document{}, fmt.Errorf("it has format version %d, so it takes a newer harvest-proxy", format.Version)
	}
	var doc document
	err := unmarshal(data, &doc)
	if err == nil && doc.Sealed != nil && doc.plainFields != (plainFields{}) {
		return doc, errors.New("it is sealed, yet has plain fields beside the seal")
	}
	return doc, err
}
