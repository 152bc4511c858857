package grant

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/secret"
)

// formatVersion is the version that this code writes, and the newest that it reads.
const formatVersion = 1

// A document is a record as JSON. Another application writes only the plain fields.
// An encrypted document has only Version and Ciphertext, which holds an unencrypted one.
type document struct {
	Version int `json:"version,omitempty"`
	plainFields
	Metadata   *metadata `json:"proxy,omitempty"`
	Ciphertext []byte    `json:"sealed,omitempty"`
}

// metadata is what the proxy stores beside the plain fields.
type metadata struct {
	// Fingerprint is that of the tokens that the metadata is about. When an application
	// edits new tokens into a record, it no longer matches, and the metadata is ignored.
	Fingerprint string    `json:"for"`
	IssuedAt    time.Time `json:"issued_at,omitzero"`
	Login       Login     `json:"login,omitzero"`
	Bookkeeping
}

// A Codec turns records into the values that Redis holds, and back. Its copies share their keys.
type Codec struct{ keys *atomic.Pointer[keyring] }

// NewCodec takes 32-byte AES keys. The first encrypts, and all of them decrypt.
// With no keys, or a nil first one, records are written unencrypted.
func NewCodec(keys [][]byte) (Codec, error) {
	c := Codec{keys: new(atomic.Pointer[keyring])}
	err := c.SetKeys(keys)
	return c, err
}

// Unencrypted is the Codec with no keys.
var Unencrypted, _ = NewCodec(nil)

// SetKeys replaces the keys of c and its copies, unless one is bad. It is safe for concurrent use.
func (c Codec) SetKeys(keys [][]byte) error {
	ring, err := newKeyring(keys)
	if err != nil {
		return err
	}
	c.keys.Store(&ring)
	return nil
}

// A Form says how a record is stored, and how that differs from what Encode would write.
type Form struct {
	// External means that another application wrote these tokens.
	External bool
	// NeedsEncryption means that the record is not encrypted, though the Codec encrypts records.
	NeedsEncryption bool
	// OtherKey means that the record is not under the first key.
	OtherKey bool
	// Key is the key that the record is under, or NoKey. It is empty if no record was decoded.
	Key KeyFingerprint
}

func (t Tokens) fingerprint() string {
	sum := sha256.Sum256([]byte(t.Access.Reveal() + "\n" + t.Refresh.Reveal()))
	return hex.EncodeToString(sum[:12])
}

// Raw holds the values of a user's two keys in Redis. An empty value means that the key does not exist.
type Raw struct {
	Record  secret.Value
	History string
}

// Encode returns user's record as it is to be stored.
func (c Codec) Encode(user string, r *Record) (Raw, error) {
	history, err := r.History.Encode()
	if err != nil || r.Empty() {
		return Raw{History: history}, err
	}
	doc := document{
		Version:     formatVersion,
		plainFields: plainFields{AccessToken: r.Access.Reveal(), RefreshToken: r.Refresh.Reveal(), AccountID: scalar(r.Account)},
		Metadata:    &metadata{Fingerprint: r.fingerprint(), IssuedAt: r.IssuedAt, Login: r.Login, Bookkeeping: r.Bookkeeping},
	}
	if !r.ExpiresAt.IsZero() {
		doc.ExpiresAt = scalar(r.ExpiresAt.UTC().Format(time.RFC3339Nano))
	}
	data, err := json.Marshal(doc)
	if keys := c.keys.Load(); err == nil && keys.encrypts() {
		data, err = json.Marshal(document{Version: formatVersion, Ciphertext: keys.encrypt(user, data)})
	}
	return Raw{Record: secret.New(string(data)), History: history}, err
}

// Encode returns h as it is to be stored.
func (h History) Encode() (string, error) {
	data, err := json.Marshal(h)
	return string(data), err
}

// Decode reads what is stored for user. If the record cannot be read, it returns the
// error together with the Record of a deletion, over which new tokens can be stored.
func (c Codec) Decode(user string, stored Raw, now time.Time) (Record, Form, error) {
	history := stored.decodeHistory(now)
	if stored.Record.Empty() {
		return Record{}.reconciled(history, false, now), Form{}, nil
	}
	r, form, err := c.decodeRecord(user, stored.Record, now)
	if err != nil {
		return Record{}.reconciled(history, false, now), Form{}, Unreadable(err)
	}
	return r.reconciled(history, form.External, now), form, nil
}

func (stored Raw) decodeHistory(now time.Time) History {
	if stored.History == "" {
		return History{}
	}
	var h History
	if err := json.Unmarshal([]byte(stored.History), &h); err != nil {
		// A damaged history still shows that Redis has not lost the user.
		return History{EditedAt: now}
	}
	return h
}

// Backdated returns r, which was decoded from stored, with the earliest EditedAt that it can have.
// It is for a copy that is kept elsewhere, such as a backup. Tokens that the stored history does not
// know yet count as put at the time of reading, so their copy would win over all that happened before then.
func (r Record) Backdated(stored Raw) *Record {
	earliest := stored.decodeHistory(time.Time{}).nextEditTime(time.Time{})
	if r.History.EditedAt.After(earliest) {
		r.History.EditedAt = earliest
	}
	return &r
}

// decodeRecord reads the value of a record's key. The Record has no history yet.
func (c Codec) decodeRecord(user string, value secret.Value, now time.Time) (Record, Form, error) {
	keys := c.keys.Load()
	data := []byte(value.Reveal())
	doc, err := parseDocument(data)
	if err != nil {
		return Record{}, Form{}, err
	}
	keyPosition := notEncrypted
	if doc.Ciphertext != nil {
		data, keyPosition, err = keys.decrypt(user, doc.Ciphertext)
		if err != nil {
			return Record{}, Form{}, err
		}
		doc, err = parseDocument(data)
		if err != nil {
			return Record{}, Form{}, err
		}
	}
	form := Form{Key: NoKey}
	if keyPosition != notEncrypted {
		form.Key = (*keys)[keyPosition].fingerprint
	}
	form.NeedsEncryption = keyPosition == notEncrypted && keys.encrypts()
	form.OtherKey = keyPosition > 0 || form.NeedsEncryption

	if r, ok := doc.ownRecord(); ok {
		return r, form, nil
	}
	form.External = true
	r, err := externalRecord(data, now)
	return r, form, err
}

// ownRecord returns the record in doc if the proxy wrote it, and nobody has changed its tokens since.
func (doc *document) ownRecord() (Record, bool) {
	tokens, err := doc.tokens()
	if err != nil || doc.Metadata == nil || doc.Metadata.Fingerprint != tokens.fingerprint() {
		return Record{}, false
	}
	tokens.IssuedAt = doc.Metadata.IssuedAt
	tokens.Login = doc.Metadata.Login
	return Record{Tokens: tokens, Bookkeeping: doc.Metadata.Bookkeeping}, true
}

// externalRecord reads tokens that another application wrote. Their
// fingerprint is the record's ID, so that every pod gives it the same one.
func externalRecord(data []byte, now time.Time) (Record, error) {
	tokens, err := Parse(data, now)
	if err != nil {
		return Record{}, err
	}
	if !tokens.IssuedAt.IsZero() && !tokens.Refresh.Empty() {
		// The expiry comes from expires_in, and nothing says when that began.
		// An unknown expiry makes the grant due, and the refresh gives a true one.
		tokens.IssuedAt = time.Time{}
		tokens.ExpiresAt = time.Time{}
	}
	return Record{Tokens: tokens, Bookkeeping: Bookkeeping{ID: tokens.fingerprint()}}, nil
}

func parseDocument(data []byte) (document, error) {
	var doc document
	err := unmarshal(data, &doc)
	if err != nil {
		// Read the version alone, since in a newer one the other fields may have other types.
		var format struct {
			Version int `json:"version"`
		}
		_ = unmarshal(data, &format)
		doc.Version = format.Version
	}
	switch {
	case doc.Version > formatVersion:
		return document{}, fmt.Errorf("it has format version %d, so %w", doc.Version, errNewerFormat)
	case err == nil && doc.Ciphertext != nil && doc.plainFields != (plainFields{}):
		return doc, errors.New("it is encrypted, yet has plain fields beside the encrypted ones")
	}
	return doc, err
}
