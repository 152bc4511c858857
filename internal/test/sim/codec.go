package sim

import (
	"bytes"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/testrig"
)

// A codec is the real one, except that it decodes each value only once. That would
// otherwise take half of a schedule's time.
type codec struct {
	grant.Codec
	decoded map[userValue]decoded
}

type userValue struct {
	user string
	raw  grant.Raw
}

type decoded struct {
	record grant.Record
	form   grant.Form
}

func newCodec(encrypted bool) codec {
	var keys [][]byte
	if encrypted {
		keys = [][]byte{bytes.Repeat([]byte{7}, 32)}
	}
	return codec{testrig.Must(grant.NewCodec(keys)), map[userValue]decoded{}}
}

func (c codec) Decode(user string, raw grant.Raw, now time.Time) (grant.Record, grant.Form, error) {
	if known, ok := c.decoded[userValue{user, raw}]; ok {
		return known.record, known.form, nil
	}
	r, form, err := c.Codec.Decode(user, raw, now)
	// Only a provisional history depends on the time.
	if err == nil && !r.Provisional {
		c.decoded[userValue{user, raw}] = decoded{r, form}
	}
	return r, form, err
}
