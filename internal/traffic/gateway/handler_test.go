package gateway

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/workload"
	"harvest-proxy/metrics"
)

// A bodyEnd calls its function a moment after it is read, as net/http does with the cancel of a client that has gone.
type bodyEnd func()

func (notice bodyEnd) Read([]byte) (int, error) {
	time.AfterFunc(time.Millisecond, notice)
	return 0, io.EOF
}

func TestAWriteWhoseClientHungUpDuringTheReviewHasNoWholeBody(t *testing.T) {
	for _, hungUp := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var readErr error
			gateway := New(Config{
				Proxy: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, readErr = io.ReadAll(r.Body) }),
				Review: func(context.Context, secret.Value) (Identity, error) {
					time.Sleep(time.Second)
					return Identity{ServiceAccount: "billing/invoicer"}, nil
				},
				Rules:   func() workload.Rules { return twoRules },
				Metrics: metrics.New(""),
				Log:     slog.New(slog.DiscardHandler),
			})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			end := bodyEnd(func() {})
			if hungUp {
				end = bodyEnd(cancel)
			}
			r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/v2/invoices", io.MultiReader(strings.NewReader("{}"), end))
			r.Header.Set("Authorization", "Bearer token")
			gateway.ServeHTTP(httptest.NewRecorder(), r)
			if (readErr != nil) != hungUp {
				t.Errorf("with a hang-up %v, reading the body gave %v", hungUp, readErr)
			}
		})
	}
}
