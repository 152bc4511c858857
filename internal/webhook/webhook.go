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

	"harvest-proxy/internal/once"
	"harvest-proxy/internal/secret"
	"harvest-proxy/tokenstore"
)

// A Hook is one receiver of events.
type Hook struct {
	// The URL is a secret too: many receivers put a key in it.
	url, key  secret.Value
	userAgent string
}

// ValidSecret reports whether key can sign.
func ValidSecret(key secret.Value) bool {
	_, err := standardwebhooks.NewWebhook(key.Reveal())
	return err == nil
}

// New returns a Hook that posts to url.
func New(url, key secret.Value, userAgent string) *Hook {
	return &Hook{url: url, key: key, userAgent: userAgent}
}

// Deliver makes one try. Any answer but a 2xx is a failure.
func (h *Hook) Deliver(ctx context.Context, event tokenstore.Event) error {
	req, err := h.request(ctx, event)
	if err != nil {
		return secret.Unquoted(err)
	}
	var status int
	if err := once.Send(http.DefaultTransport, req, func(res *http.Response) { status = res.StatusCode }); err != nil {
		return err
	}
	if status/100 != 2 {
		return fmt.Errorf("the receiver answered %d", status)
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
	if login := req.URL.User; login != nil {
		password, _ := login.Password()
		req.SetBasicAuth(login.Username(), password)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", h.userAgent)
	req.Header.Set(standardwebhooks.HeaderWebhookID, event.ID)
	req.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return req, nil
}
