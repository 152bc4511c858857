// Package webhook tells a receiver that a grant needs reauthorization. It posts one event at a time,
// signed as the Standard Webhooks specification describes. The token store queues the events and retries them.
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

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/tokenstore"
)

// A Hook is one receiver of events.
type Hook struct {
	// url is a secret too, because many receivers put a key in it.
	url        secret.Value
	signingKey secret.Value
	userAgent  string
}

// New returns a Hook that posts to url.
func New(url, signingKey secret.Value, userAgent string) *Hook {
	return &Hook{url: url, signingKey: signingKey, userAgent: userAgent}
}

// Deliver posts event once, and follows no redirect. Any response but a 2xx is a failure. Its errors hold no secret.
func (h *Hook) Deliver(ctx context.Context, event tokenstore.Event) error {
	req, err := h.newRequest(ctx, event)
	if err != nil {
		return secret.Unquoted(err)
	}
	var status int
	err = once.Send(http.DefaultTransport, req, func(res *http.Response) { status = res.StatusCode })
	if err != nil {
		return err
	}
	if status/100 != 2 {
		return fmt.Errorf("the receiver responded with %d", status)
	}
	return nil
}

// A payload is the body of the request.
type payload struct {
	Type      string            `json:"type"`
	Timestamp time.Time         `json:"timestamp"`
	Data      tokenstore.Status `json:"data"`
}

// newRequest returns the signed request for event.
func (h *Hook) newRequest(ctx context.Context, event tokenstore.Event) (*http.Request, error) {
	body, err := json.Marshal(payload{
		Type:      "grant.needs_reauthorization",
		Timestamp: event.At.UTC(),
		Data:      event.Grant,
	})
	if err != nil {
		return nil, err
	}
	signer, err := standardwebhooks.NewWebhook(h.signingKey.Reveal())
	if err != nil {
		return nil, err
	}
	// The signature has the time of this try and not of the event, because receivers refuse an old one.
	now := time.Now()
	signature, err := signer.Sign(event.ID, now, body)
	if err != nil {
		return nil, err
	}

	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url.Reveal(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	// An http.Client would send the URL's user and password by itself, but a transport does not.
	if userinfo := req.URL.User; userinfo != nil {
		password, _ := userinfo.Password()
		req.SetBasicAuth(userinfo.Username(), password)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", h.userAgent)
	req.Header.Set(standardwebhooks.HeaderWebhookID, event.ID)
	req.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return req, nil
}
