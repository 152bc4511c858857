package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/workload"
)

const (
	// reviewInterval is how long an acceptance holds, and so how long a deleted pod's token can go on working.
	reviewInterval = 2 * time.Minute
	// outageInterval takes its place after a review that Kubernetes did not respond to.
	outageInterval = 30 * time.Second
	// rejectionTTL is how long a rejection holds.
	rejectionTTL = 10 * time.Second
	// unknownLife is assumed of a token that does not say when it expires.
	unknownLife = time.Hour

	firstReviewTimeout = 5 * time.Second
	// laterReviewTimeout is shorter, because requests wait for it that will be served even if it fails.
	laterReviewTimeout = 2 * time.Second

	// cacheSize bounds each of the authenticator's tables.
	cacheSize = 16_384
)

// A Reviewer asks Kubernetes whose a token is, as Kubernetes.Review does.
type Reviewer func(ctx context.Context, token secret.Value) (Identity, error)

// A digest stands for a token that may be bad, and so may be of any length.
type digest [sha256.Size]byte

func digestOf(token secret.Value) digest { return sha256.Sum256([]byte(token.Reveal())) }

// An acceptance is what is remembered of a good token.
type acceptance struct {
	Identity
	expires    time.Time
	nextReview time.Time
}

// An authenticator finds out whose a token is, with as few reviews as it can.
type authenticator struct {
	review Reviewer
	log    *slog.Logger

	accepted *lru.Cache[secret.Value, acceptance]
	// rejected has the time of each rejection. It is a table of its own, so that bad tokens push out no good one.
	rejected *lru.Cache[digest, time.Time]
	budgets  *lru.Cache[source, *budget]
	// reviews makes simultaneous requests with one token share a review.
	reviews singleflight.Group
}

func newCache[K comparable, V any]() *lru.Cache[K, V] {
	// It fails only for a size below 1.
	cache, _ := lru.New[K, V](cacheSize)
	return cache
}

func newAuthenticator(review Reviewer, log *slog.Logger) *authenticator {
	return &authenticator{
		review:   review,
		log:      log,
		accepted: newCache[secret.Value, acceptance](),
		rejected: newCache[digest, time.Time](),
		budgets:  newCache[source, *budget](),
	}
}

// authenticate returns ErrRejected for a bad token, and any other error if it cannot tell.
func (a *authenticator) authenticate(token secret.Value, from netip.Addr, rules workload.Rules) (Identity, error) {
	known, ok := a.accepted.Get(token)
	if ok && time.Now().Before(known.nextReview) {
		return known.Identity, nil
	}
	result, err, _ := a.reviews.Do(token.Reveal(), func() (any, error) {
		// Another review may have ended since the first look.
		known, ok := a.accepted.Get(token)
		switch now := time.Now(); {
		case !ok || !now.Before(known.expires):
			return a.reviewFirst(token, from, rules)
		case now.Before(known.nextReview):
			return known.Identity, nil
		default:
			return a.reviewAgain(token, known)
		}
	})
	return result.(Identity), err
}

// reviewFirst reviews a token that has not been accepted, within its source's budget.
func (a *authenticator) reviewFirst(token secret.Value, from netip.Addr, rules workload.Rules) (Identity, error) {
	claimed := claimsOf(token)
	expired := !claimed.expires.IsZero() && !time.Now().Before(claimed.expires)
	rejectedAt, wasRejected := a.rejected.Get(digestOf(token))
	if expired || wasRejected && time.Since(rejectedAt) < rejectionTTL {
		return Identity{}, ErrRejected
	}

	// The review serves every request with this token, so no one request's hang-up may end it.
	ctx, cancel := context.WithTimeout(context.Background(), firstReviewTimeout)
	defer cancel()
	var identity Identity
	err := a.budgetOf(from, rules.For(claimed.serviceAccount)).spendOn(ctx, func() (err error) {
		identity, err = a.reviewAndRemember(ctx, token)
		return err
	})
	if errors.Is(err, errOverBudget) && claimed.serviceAccount == "" {
		// Trying again would not help a token that does not even claim to be a ServiceAccount's.
		return Identity{}, ErrRejected
	}
	return identity, err
}

func (a *authenticator) budgetOf(address netip.Addr, claimedRules []workload.Rule) *budget {
	from := source{address: address}
	if len(claimedRules) > 0 {
		from.rule = claimedRules[0].ServiceAccount
	}
	fresh := newBudget()
	existing, ok, _ := a.budgets.PeekOrAdd(from, fresh)
	if ok {
		return existing
	}
	return fresh
}

// reviewAgain lets an accepted token go on working if Kubernetes does not respond.
func (a *authenticator) reviewAgain(token secret.Value, known acceptance) (Identity, error) {
	ctx, cancel := context.WithTimeout(context.Background(), laterReviewTimeout)
	defer cancel()
	identity, err := a.reviewAndRemember(ctx, token)
	if err == nil || errors.Is(err, ErrRejected) {
		return identity, err
	}
	a.log.Warn("Kubernetes' API did not review a token again, so it stays accepted",
		"service_account", known.ServiceAccount, "error", err)
	a.accept(token, known.Identity, known.expires, outageInterval)
	return known.Identity, nil
}

func (a *authenticator) reviewAndRemember(ctx context.Context, token secret.Value) (Identity, error) {
	identity, err := a.review(ctx, token)
	switch {
	case err == nil:
		expires := claimsOf(token).expires
		if expires.IsZero() {
			expires = time.Now().Add(unknownLife)
		}
		a.accept(token, identity, expires, reviewInterval)
	case errors.Is(err, ErrRejected):
		a.accepted.Remove(token)
		a.rejected.Add(digestOf(token), time.Now())
	}
	return identity, err
}

// accept takes a token without a review for interval, or until it expires if that is sooner.
func (a *authenticator) accept(token secret.Value, identity Identity, expires time.Time, interval time.Duration) {
	nextReview := time.Now().Add(min(interval, time.Until(expires)))
	a.accepted.Add(token, acceptance{Identity: identity, expires: expires, nextReview: nextReview})
}
