package e2e

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

type delivery struct {
	id, body string
	// status takes the receiver's answer, which it holds back until then.
	status chan<- int
}

// receiver sets up a webhook, checks each signature, and returns a function that waits for the next delivery.
func (f *fixture) receiver() (next func() delivery, pending func() int) {
	key := f.newKey()
	deliveries := make(chan delivery, 100)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, body := r.Header.Get("Webhook-Id"), testrig.Must(io.ReadAll(r.Body))
		mac := hmac.New(sha256.New, testrig.Must(base64.StdEncoding.DecodeString(key)))
		fmt.Fprintf(mac, "%s.%s.%s", id, r.Header.Get("Webhook-Timestamp"), body)
		if r.Header.Get("Webhook-Signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) {
			f.t.Error("the signature is wrong")
		}
		status := make(chan int, 1)
		deliveries <- delivery{id, string(body), status}
		select {
		case code := <-status:
			w.WriteHeader(code)
		case <-r.Context().Done():
		}
	}))
	f.t.Cleanup(server.Close)
	f.set("PROXY_WEBHOOK_URL="+server.URL+"/"+f.secret("aKeyInTheWebhookURL"), "PROXY_WEBHOOK_SECRET=whsec_"+key)
	return func() delivery {
		testrig.Eventually(f.t, "an event is delivered", func() bool { return len(deliveries) > 0 })
		d := <-deliveries
		f.mu.Lock()
		defer f.mu.Unlock()
		f.responses[d.id+d.body] = true
		return d
	}, func() int { return len(deliveries) }
}

// plantRevoked is plant for a grant that is dead before any pod can see it.
func (f *fixture) plantRevoked(user string) {
	record := f.plainRecord(user, expired)
	f.harvest.Revoke(record.RefreshToken)
	f.write(user, record)
}

func TestWebhookIsToldOnceAndRetriedUnderTheSameID(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_SWEEP_INTERVAL=50ms")
	next, pending := f.receiver()
	pods := f.pods(3)
	revoke := func() {
		f.plantRevoked("alice")
		// These end while the receiver still holds back its answer.
		burst(pods, 30, func(p *pod) { p.me("alice").wantError(401, "reauthorization_required") })
	}
	revoke()
	first := next()
	if !strings.Contains(first.body, `"type":"grant.needs_reauthorization"`) || !strings.Contains(first.body, `"user":"alice"`) {
		t.Errorf("the event is %s", first.body)
	}
	refused := time.Now()
	first.status <- 500
	second := next()
	if second.status <- 204; second.id != first.id || time.Since(refused) < time.Second {
		t.Errorf("the retry came after %v, as %s for %s", time.Since(refused), second.id, first.id)
	}
	testrig.Eventually(t, "the event is done", func() bool { return f.redis.Client.ZCard(t.Context(), "harvest:{index}:events").Val() == 0 })
	if pending() > 0 {
		t.Error("the event came once more")
	}

	revoke()
	if next().id == first.id {
		t.Error("a new event has the old id")
	}
}

func TestEventIsDeliveredOnceThoughTheIndexForgetsItsClaim(t *testing.T) {
	const events = "harvest:{index}:events"
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_SWEEP_INTERVAL=50ms")
	next, pending := f.receiver()
	pods := f.pods(3)
	f.plantRevoked("alice")
	pods[0].me("alice").wantError(401, "reauthorization_required")
	first := next()
	for range 2 {
		// As after a repair scan that read the grant just before it was marked.
		f.redis.Do("ZADD", events, "0", "alice")
		testrig.Eventually(t, "another pod has claimed the event", func() bool { return f.redis.Client.ZScore(t.Context(), events, "alice").Val() > 0 })
	}
	first.status <- 204
	testrig.Eventually(t, "the event is done", func() bool { return f.redis.Client.ZCard(t.Context(), events).Val() == 0 })
	if pending() > 0 {
		t.Errorf("the event came %d more times", pending())
	}
}

func TestLapsedGrantIsAnnouncedWithoutARequest(t *testing.T) {
	f := newFixture(t, fake.Options{TokenLife: time.Second}, realRedis, "PROXY_SWEEP_INTERVAL=50ms", "HARVEST_CLIENT_SECRET=")
	next, _ := f.receiver()
	doomed := f.pod()
	implicit := f.harvest.Authorize("alice")
	implicit.RefreshToken = ""
	f.put("alice", implicit)

	if event := next(); !strings.Contains(event.body, "there is no refresh token") {
		t.Errorf("the event is %s", event.body)
	}
	doomed.Kill()
	f.pod().me("alice").wantError(401, "reauthorization_required")
}
