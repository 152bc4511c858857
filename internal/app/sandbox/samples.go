package sandbox

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/tokenstore"
)

// The sample users have an account of their own, so that their traffic does not use up alice's rate limit.
var (
	sampleAccount   = fake.Account{ID: 654321, Name: "Sample Studio", Product: "harvest"}
	sampleAccountID = strconv.FormatInt(sampleAccount.ID, 10)
)

// The sample users are named for their teams, from design-1 to support-8.
var teams = []string{"design", "engineering", "finance", "marketing", "sales", "support"}

const teamSize = 8

// Some sample grants are broken on purpose, so that the console has each state to show.
var expiredSamples = []string{"design-4", "finance-2", "sales-7"}

const failingSample = "engineering-3"

// addSampleGrants stores the grants of a small company.
func addSampleGrants(ctx context.Context, a *app.App, harvest *fake.Harvest) error {
	for i := range len(teams) * teamSize {
		user := fmt.Sprintf("%s-%d", teams[i/teamSize], 1+i%teamSize)
		// The lifetimes are scattered from 30 to 330 hours. None is short, so that the log stays quiet.
		lifetime := time.Duration(30+i*67%300) * time.Hour
		if err := addSampleGrant(ctx, a, harvest, user, lifetime); err != nil {
			return err
		}
	}
	failRefreshesOf(harvest, failingSample)
	// This refresh is meant to fail, which puts the grant in the state refresh_failing.
	_, _ = a.Store.Refresh(ctx, failingSample)
	return nil
}

func addSampleGrant(ctx context.Context, a *app.App, harvest *fake.Harvest, user string, lifetime time.Duration) error {
	issued := harvest.AuthorizeFor(user, lifetime, sampleAccount)
	token := &oauth2.Token{
		AccessToken:  issued.AccessToken,
		RefreshToken: issued.RefreshToken,
		Expiry:       time.Now().Add(lifetime),
	}
	if slices.Contains(expiredSamples, user) {
		token.RefreshToken = ""
		token.Expiry = time.Now().Add(-lifetime)
	}
	grant, err := tokenstore.NewGrant(token, sampleAccountID)
	if err != nil {
		return err
	}
	login := tokenstore.Login{Name: user + " Example", Email: user + "@example.com", Company: sampleAccount.Name}
	_, err = a.Store.Put(ctx, user, grant.WithLogin(login))
	return err
}

// failRefreshesOf makes the fake Harvest refuse user's refreshes, with an error that does not call for reauthorization.
func failRefreshesOf(harvest *fake.Harvest, user string) {
	harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if harvest.IssuedTo(r.PostFormValue("refresh_token")) != user {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"error":"invalid_request"}`)
	})
}
