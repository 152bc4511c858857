package webhook

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

const signingKey = "a key of thirty-two bytes, or so"

var event = tokenstore.Event{
	ID:    "event-1",
	At:    time.Date(2020, 1, 4, 11, 0, 0, 0, time.FixedZone("CET", 3600)),
	Grant: tokenstore.Status{User: "alice", State: tokenstore.NeedsReauthorization},
}

// newHook returns a Hook whose URL has a password and a key in it, and whose receiver is handler.
func newHook(t *testing.T, handler http.HandlerFunc) *Hook {
	receiver := httptest.NewServer(handler)
	t.Cleanup(receiver.Close)
	url := "http://name:SECRET@" + receiver.Listener.Addr().String() + "/hook?key=SECRET"
	key := "whsec_" + base64.StdEncoding.EncodeToString([]byte(signingKey))
	return New(secret.New(url), secret.New(key), "Tests")
}

func TestTheReceiverCanVerifyAnEventHoweverOldItIs(t *testing.T) {
	began := time.Now().Unix()
	hook := newHook(t, func(_ http.ResponseWriter, r *http.Request) {
		body := string(testrig.Must(io.ReadAll(r.Body)))
		const start = `{"type":"grant.needs_reauthorization","timestamp":"2020-01-04T10:00:00Z","data":{"user":"alice",`
		if !strings.HasPrefix(body, start) {
			t.Errorf("got the body %s", body)
		}
		timestamp := r.Header.Get("Webhook-Timestamp")
		if seconds, _ := strconv.ParseInt(timestamp, 10, 64); seconds < began {
			t.Errorf("the timestamp %q is not that of this try", timestamp)
		}
		mac := hmac.New(sha256.New, []byte(signingKey))
		mac.Write([]byte("event-1." + timestamp + "." + body))
		for name, want := range map[string]string{
			"Webhook-Id":        "event-1",
			"Webhook-Signature": "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)),
			"Authorization":     "Basic " + base64.StdEncoding.EncodeToString([]byte("name:SECRET")),
			"Content-Type":      "application/json",
			"User-Agent":        "Tests",
		} {
			if got := r.Header.Get(name); got != want {
				t.Errorf("%s is %q, want %q", name, got, want)
			}
		}
		if r.Method != http.MethodPost || r.RequestURI != "/hook?key=SECRET" {
			t.Errorf("got %s %s", r.Method, r.RequestURI)
		}
	})
	if err := hook.Deliver(t.Context(), event); err != nil {
		t.Error(err)
	}
}

func TestOnlyA2xxIsADeliveryAndNoRedirectIsFollowed(t *testing.T) {
	for status, delivered := range map[int]bool{200: true, 204: true, 302: false, 307: false, 410: false, 503: false} {
		var requests atomic.Int64
		hook := newHook(t, func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
		})
		err := hook.Deliver(t.Context(), event)
		if (err == nil) != delivered || requests.Load() != 1 {
			t.Errorf("%d: got %v after %d requests", status, err, requests.Load())
		}
	}
}

func TestNoErrorQuotesTheURLOrTheReceiver(t *testing.T) {
	echo := newHook(t, func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, r.RequestURI, http.StatusBadRequest)
	})
	garble := newHook(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(conn, "SECRET\r\n\r\n")
		_ = conn.Close()
	})
	badURL := newHook(t, nil)
	badURL.url = secret.New(badURL.url.Reveal() + "\n")

	for name, hook := range map[string]*Hook{"an echo": echo, "a garbled response": garble, "a bad URL": badURL} {
		if err := hook.Deliver(t.Context(), event); err == nil || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestADeliveryEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	hook := newHook(t, func(http.ResponseWriter, *http.Request) {
		cancel()
		<-t.Context().Done()
	})
	if err := hook.Deliver(ctx, event); err == nil {
		t.Error("a receiver that never responded was counted as told")
	}
}
