package gateway

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/workload"
)

var (
	onePod   = netip.MustParseAddr("127.0.0.1")
	otherPod = netip.MustParseAddr("127.0.0.2")
	twoRules = workload.Rules{{ServiceAccount: "billing/invoicer"}, {ServiceAccount: "analytics/*"}}
)

// newToken returns a token that lasts an hour. A fakeCluster accepts it if signature starts with "good".
func newToken(serviceAccount, signature string) string {
	subject := "system:serviceaccount:" + strings.Replace(serviceAccount, "/", ":", 1)
	payload := fmt.Sprintf(`{"sub": %q, "exp": %d}`, subject, time.Now().Add(time.Hour).Unix())
	return "header." + base64.RawURLEncoding.EncodeToString([]byte(payload)) + "." + signature
}

// A fakeCluster takes 10 ms for a review, on synctest's clock.
type fakeCluster struct {
	*authenticator

	mu      sync.Mutex
	count   int
	silent  bool
	revoked bool
}

func newFakeCluster() *fakeCluster {
	c := &fakeCluster{}
	c.authenticator = newAuthenticator(c.reviewToken, slog.New(slog.DiscardHandler))
	return c
}

func (c *fakeCluster) reviewToken(ctx context.Context, token secret.Value) (Identity, error) {
	c.mu.Lock()
	c.count++
	c.mu.Unlock()
	if c.silent {
		<-ctx.Done()
		return Identity{}, ctx.Err()
	}
	time.Sleep(10 * time.Millisecond)
	if c.revoked || !strings.Contains(token.Reveal(), ".good") {
		return Identity{}, ErrRejected
	}
	return Identity{ServiceAccount: claimsOf(token).serviceAccount}, nil
}

func (c *fakeCluster) try(token string, from netip.Addr) error {
	_, err := c.authenticate(secret.New(token), from, twoRules)
	return err
}

// useUntilRefused makes a call each second, and returns how long that has worked.
func (c *fakeCluster) useUntilRefused(token string) (time.Duration, error) {
	began := time.Now()
	for time.Since(began) < 2*time.Hour {
		err := c.try(token, onePod)
		if err != nil {
			return time.Since(began), err
		}
		time.Sleep(time.Second)
	}
	return time.Since(began), nil
}

func TestATokenIsReviewedOnceInTwoMinutesUntilItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newFakeCluster()
		token := newToken("billing/invoicer", "good")
		var callers sync.WaitGroup
		for range 5 {
			callers.Go(func() {
				worked, err := c.useUntilRefused(token)
				if worked.Truncate(2*time.Second) != time.Hour || !errors.Is(err, ErrRejected) {
					t.Errorf("it worked for %v, and then got %v", worked, err)
				}
			})
		}
		callers.Wait()
		if c.count != 30 {
			t.Errorf("it was reviewed %d times in an hour", c.count)
		}
	})
}

func TestADeletedPodsTokenEndsAtItsNextReview(t *testing.T) {
	for _, unused := range []time.Duration{0, 30 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			c := newFakeCluster()
			token := newToken("billing/invoicer", "good")
			if err := c.try(token, onePod); err != nil {
				t.Fatal(err)
			}
			c.revoked = true
			time.Sleep(unused)
			worked, err := c.useUntilRefused(token)
			if worked.Truncate(time.Second) != max(0, reviewInterval-unused) || !errors.Is(err, ErrRejected) {
				t.Errorf("after %v unused, it worked for %v, and then got %v", unused, worked, err)
			}

			c.silent = true
			time.Sleep(time.Minute)
			if c.try(token, onePod) == nil {
				t.Error("an outage has brought it back")
			}
		})
	}
}

func TestWhileKubernetesIsSilentOnlyAcceptedTokensWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newFakeCluster()
		accepted := newToken("billing/invoicer", "good1")
		if err := c.try(accepted, onePod); err != nil {
			t.Fatal(err)
		}
		c.silent = true
		worked, err := c.useUntilRefused(accepted)
		if worked.Round(10*time.Second) != time.Hour || !errors.Is(err, ErrRejected) || c.count > 120 {
			t.Errorf("it worked for %v with %d reviews, and then got %v", worked, c.count, err)
		}

		fresh := newToken("billing/invoicer", "good2")
		for range 3 * failureBurst {
			if err := c.try(fresh, onePod); err == nil || errors.Is(err, ErrRejected) {
				t.Fatalf("a new token got %v", err)
			}
		}
		c.silent = false
		if err := c.try(fresh, onePod); err != nil {
			t.Errorf("after the outage it got %v", err)
		}
	})
}

func TestBadTokensCauseFewReviewsAndCrowdOutNoGoodOne(t *testing.T) {
	for name, badToken := range map[string]func(n string) string{
		"one token":        func(string) string { return newToken("analytics/job", "bad") },
		"random text":      func(n string) string { return n },
		"forged":           func(n string) string { return newToken("analytics/job", n) },
		"forged for many":  func(n string) string { return newToken("analytics/job"+n, n) },
		"forged with none": func(n string) string { return newToken("team"+n+"/job", n) },
	} {
		synctest.Test(t, func(t *testing.T) {
			const seconds = 20
			c := newFakeCluster()
			accepted := newToken("analytics/job", "good")
			if err := c.try(accepted, onePod); err != nil {
				t.Fatal(err)
			}
			var flood sync.WaitGroup
			for worker := range 20 {
				flood.Go(func() {
					for i := range 10 * seconds {
						if c.try(badToken(fmt.Sprint(worker, "-", i)), onePod) == nil {
							t.Errorf("%s: a bad token was accepted", name)
						}
						time.Sleep(100 * time.Millisecond)
					}
				})
			}
			time.Sleep(seconds / 2 * time.Second)
			err := errors.Join(
				c.try(accepted, onePod),
				c.try(newToken("analytics/job", "good, from another address"), otherPod),
				c.try(newToken("billing/invoicer", "good, under another rule"), onePod),
			)
			flood.Wait()
			if limit := 3 + failureBurst + reviewsAtOnce + seconds; err != nil || c.count > limit {
				t.Errorf("%s: there were %d reviews, and good tokens got %v", name, c.count, err)
			}
		})
	}
}

func TestManyNewPodsBehindOneAddressAreAllAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newFakeCluster()
		var pods sync.WaitGroup
		for i := range 1000 {
			pods.Go(func() {
				if err := c.try(newToken("analytics/job", fmt.Sprint("good", i)), onePod); err != nil {
					t.Error(err)
				}
			})
		}
		pods.Wait()
	})
}
