package grant

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"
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
	Login    Login     `json:"login,omitzero"`
	Bookkeeping
}

// A Codec turns records into the values that Redis holds, and back.
type Codec struct{ keys *atomic.Pointer[keyring] }

// NewCodec takes 32-byte AES keys: the first seals, and all open. With none, or
// a nil first one, records are written unsealed.
func NewCodec(keys [][]byte) (Codec, error) {
	c := Codec{new(atomic.Pointer[keyring])}
	return c, c.SetKeys(keys)
}

// Unsealed is the Codec with no keys.
var Unsealed, _ = NewCodec(nil)

// SetKeys replaces the keys of c and its copies, unless one is bad. It is safe beside their use.
func (c Codec) SetKeys(keys [][]byte) error {
	ring, err := newKeyring(keys)
	if err == nil {
		c.keys.Store(&ring)
	}
	return err
}

// A Form says how a stored record differs from what Encode would write.
type Form struct {
	// Foreign means that another application wrote these tokens.
	Foreign bool
	// Exposed means that the record is unsealed, though records are to be sealed.
	Exposed bool
	// OtherKey means that the record is not under the first key.
	OtherKey bool
}

func (t Tokens) fingerprint() string {
	sum := sha256.Sum256([]byte(t.Access.Reveal() + "\n" + t.Refresh.Reveal()))
	return hex.EncodeToString(sum[:12])
}

// Raw is the values of a user's two keys in Redis. An empty one stands for no key.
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
		Proxy:       &notes{For: r.fingerprint(), IssuedAt: r.IssuedAt, Login: r.Login, Bookkeeping: r.Bookkeeping},
	}
	if !r.ExpiresAt.IsZero() {
		doc.ExpiresAt = scalar(r.ExpiresAt.UTC().Format(time.RFC3339Nano))
	}
	data, err := json.Marshal(doc)
	if keys := c.keys.Load(); err == nil && keys.seals() {
		data, err = json.Marshal(document{Version: formatVersion, Sealed: keys.seal(user, data)})
	}
	return Raw{secret.New(string(data)), history}, err
}

// Encode returns h as it is to be stored.
func (h History) Encode() (string, error) {
	data, err := json.Marshal(h)
	return string(data), err
}

// Decode opens what is stored for user. A record that does not open comes back
// as a deletion would, ready to be replaced.
func (c Codec) Decode(user string, stored Raw, now time.Time) (r Record, form Form, err error) {
	if !stored.Record.Empty() {
		if r, form, err = c.open(user, stored.Record, now); err != nil {
			r, form, err = Record{}, Form{}, Unreadable(err)
		}
	}
	return r.withHistory(stored.history(now), form.Foreign, now), form, err
}

func (stored Raw) history(now time.Time) (h History) {
	if stored.History != "" && json.Unmarshal([]byte(stored.History), &h) != nil {
		// A damaged history still shows that Redis has not lost the user.
		return History{GivenAt: now}
	}
	return h
}

// Backdated returns r, which was decoded from stored, for a copy that is kept elsewhere. A record that no pod
// has met yet counts as given whenever it is read, so its copy would win over all that has happened since.
func (r Record) Backdated(stored Raw) *Record {
	if earliest := stored.history(time.Time{}).next(time.Time{}); r.History.GivenAt.After(earliest) {
		r.History.GivenAt = earliest
	}
	return &r
}

func (c Codec) open(user string, value secret.Value, now time.Time) (r Record, form Form, err error) {
	key, keys, data := unsealed, c.keys.Load(), []byte(value.Reveal())
	doc, err := parseDocument(data)
	if err == nil && doc.Sealed != nil {
		if data, key, err = keys.open(user, doc.Sealed); err == nil {
			doc, err = parseDocument(data)
		}
	}
	if err != nil {
		return r, form, err
	}
	form.Exposed = key == unsealed && keys.seals()
	form.OtherKey = key > 0 || form.Exposed
	if r.Tokens, err = doc.tokens(); err == nil && doc.Proxy != nil && doc.Proxy.For == r.fingerprint() {
		r.IssuedAt, r.Login, r.Bookkeeping = doc.Proxy.IssuedAt, doc.Proxy.Login, doc.Proxy.Bookkeeping
		return r, form, nil
	}
	if r.Tokens, err = Parse(data, now); !r.IssuedAt.IsZero() && !r.Refresh.Empty() {
		// Nothing says when its expires_in began, and a refresh settles that.
		r.IssuedAt, r.ExpiresAt = time.Time{}, time.Time{}
	}
	form.Foreign, r.ID = true, r.fingerprint()
	return r, form, err
}

func parseDocument(data []byte) (document, error) {
	var doc document
	err := unmarshal(data, &doc)
	if err != nil {
		// The version is read alone, since the rest may have another shape by then.
		var format struct {
			Version int `json:"version"`
		}
		_ = unmarshal(data, &format)
		doc.Version = format.Version
	}
	switch {
	case doc.Version > formatVersion:
		return document{}, fmt.Errorf("it has format version %d, so it takes a newer harvest-proxy", doc.Version)
	case err == nil && doc.Sealed != nil && doc.plainFields != (plainFields{}):
		return doc, errors.New("it is sealed, yet has plain fields beside the seal")
	}
	return doc, err
}
