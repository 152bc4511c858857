package connect

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/json"
	"errors"

	"golang.org/x/oauth2"
)

// An authorization is what Harvest has granted to a visit.
type authorization struct {
	Token *oauth2.Token `json:"token"`
	Scope string        `json:"scope"`
}

func parkedPart(v visit) string { return ":parked:" + v.id() }

// park keeps an authorization while the person is asked something. It is sealed
// with a key from their cookie, so Redis alone cannot read it, and the user's
// existing grant stays as it is if they never answer.
func (l *Links) park(ctx context.Context, v visit, granted authorization) error {
	plain, err := json.Marshal(granted)
	if err != nil {
		return err
	}
	box, err := v.box()
	if err != nil {
		return err
	}
	_, err = ask(ctx, func(ctx context.Context) (string, error) {
		return l.Redis.Set(ctx, l.key(v.link(), parkedPart(v)), box.Seal(nil, nil, plain, nil), visitLife).Result()
	})
	return err
}

func (l *Links) unpark(ctx context.Context, v visit) (granted authorization, err error) {
	sealed, err := ask(ctx, func(ctx context.Context) ([]byte, error) {
		return l.Redis.Get(ctx, l.key(v.link(), parkedPart(v))).Bytes()
	})
	if errors.Is(err, errLinkGone) {
		return granted, errVisitUnknown
	} else if err != nil {
		return granted, err
	}
	box, err := v.box()
	if err != nil {
		return granted, err
	}
	if plain, err := box.Open(nil, nil, sealed, nil); err != nil || json.Unmarshal(plain, &granted) != nil {
		return granted, errVisitUnknown
	}
	return granted, nil
}

func (v visit) box() (cipher.AEAD, error) {
	block, err := aes.NewCipher(v.derive("park"))
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}
