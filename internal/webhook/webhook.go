// Package webhook posts events, signed as Standard Webhooks describes.
package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"harvest-proxy/internal/secret"
	"harvest-proxy/tokenstore"
)

// A Hook is one receiver of events.
type Hook struct {
	// The URL is a secret too: many receivers put a key in it.
	url, key  secret.Value
	userAgent string
	client    *http.Client
}

// ValidSecret reports whether key can sign.
func ValidSecret(key secret.Value) bool {
	_, err := standardwebhooks.NewWebhook(key.Reveal())
	return err == nil
}

// New returns a Hook that posts to url.
func New(url, key secret.Value, userAgent string) *Hook {
	// A redirect would turn the POST into a GET, and count as delivered.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Hook{url: url, key: key, userAgent: userAgent, client: &http.Client{CheckRedirect: stay}}
}

// Deliver makes one try. Any answer but a 2xx is a failure.
func (h *Hook) Deliver(ctx context.Context, event tokenstore.Event) error {
	req, err := h.request(ctx, event)
	if err != nil {
		return secret.Unquoted(err)
	}
	res, err := h.client.Do(req)
	if err != nil {
		return secret.Unquoted(err)
	}
	defer res.Body.Close()
	if res.StatusCode/100 != 2 {
		return fmt.Errorf("the receiver answered %d", res.StatusCode)
	}
	return nil
}

func (h *Hook) request(ctx context.Context, event tokenstore.Event) (*http.Request, error) {
	body, err := json.Marshal(struct {
		Type      string            `json:"type"`
		Timestamp time.Time         `json:"timestamp"`
		Data      tokenstore.Status `json:"data"`
	}{"grant.needs_reauthorization", event.At.UTC(), event.Grant})
	if err != nil {
		return nil, err
	}
	signer, err := standardwebhooks.NewWebhook(h.key.Reveal())
	if err != nil {
		return nil, err
	}
	now := time.Now()
	signature, err := signer.Sign(event.ID, now, body)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url.Reveal(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", h.userAgent)
	req.Header.Set(standardwebhooks.HeaderWebhookID, event.ID)
	req.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return req, nil
}
