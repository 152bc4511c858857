package connect

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/json"
	"errors"

	"github.com/redis/go-redis/v9"
	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/redisconn"
)

// An authorization is what Harvest has granted to an attempt.
type authorization struct {
	Token *oauth2.Token `json:"token"`
	Scope string        `json:"scope"`
}

// savePending keeps an authorization while the person is asked something, so that the user's existing grant
// stays as it is if they never respond. The key that encrypts it is derived from their cookie, so it cannot
// be read from Redis alone.
func (l *Links) savePending(ctx context.Context, a attempt, auth authorization) error {
	plaintext, err := json.Marshal(auth)
	if err != nil {
		return err
	}
	aead, err := newAEAD(a.encryptionKey())
	if err != nil {
		return err
	}
	ciphertext := aead.Seal(nil, nil, plaintext, nil)

	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	if err := l.Redis.Set(ctx, l.pendingKey(a), ciphertext, attemptLifetime).Err(); err != nil {
		return redisconn.Explain(err)
	}
	return nil
}

// loadPending returns what savePending has kept for a, or errUnknownAttempt if that is missing or damaged.
func (l *Links) loadPending(ctx context.Context, a attempt) (authorization, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	ciphertext, err := l.Redis.Get(ctx, l.pendingKey(a)).Bytes()
	if errors.Is(err, redis.Nil) {
		return authorization{}, errUnknownAttempt
	}
	if err != nil {
		return authorization{}, redisconn.Explain(err)
	}

	aead, err := newAEAD(a.encryptionKey())
	if err != nil {
		return authorization{}, err
	}
	plaintext, err := aead.Open(nil, nil, ciphertext, nil)
	if err != nil {
		return authorization{}, errUnknownAttempt
	}
	var auth authorization
	if err := json.Unmarshal(plaintext, &auth); err != nil {
		return authorization{}, errUnknownAttempt
	}
	return auth, nil
}

func newAEAD(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}
