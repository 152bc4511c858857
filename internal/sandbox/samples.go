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
	"harvest-proxy/internal/test/standin"
	"harvest-proxy/tokenstore"
)

// sampleAccount keeps the samples' traffic out of the rate limit of the sandbox's own users.
var sampleAccount = standin.Account{ID: 654321, Name: "Sample Studio", Product: "harvest"}

var (
	sampleAccountID = strconv.FormatInt(sampleAccount.ID, 10)
	teams           = []string{"design", "engineering", "finance", "marketing", "sales", "support"}
	// The samples that are broken on purpose, so that the console has each state to show.
	lapsedSamples = []string{"design-4", "finance-2", "sales-7"}
)

const (
	teamSize      = 8
	failingSample = "engineering-3"
)

// addSamples stores a small company's grants. Their tokens last for days, so that the log stays quiet.
func addSamples(ctx context.Context, a *app.App, harvest *standin.Harvest) error {
	for i := range len(teams) * teamSize {
		name, life := fmt.Sprint(teams[i/teamSize], "-", 1+i%teamSize), time.Duration(30+i*67%300)*time.Hour
		tokens := harvest.AuthorizeFor(name, life, sampleAccount)
		token := &oauth2.Token{AccessToken: tokens.AccessToken, RefreshToken: tokens.RefreshToken, Expiry: time.Now().Add(life)}
		if slices.Contains(lapsedSamples, name) {
			token.RefreshToken, token.Expiry = "", time.Now().Add(-life)
		}
		grant, err := tokenstore.NewGrant(token, sampleAccountID)
		if err == nil {
			_, err = a.Store.Put(ctx, name, grant.WithLogin(tokenstore.Login{Name: name + " Example", Email: name + "@example.com", Company: sampleAccount.Name}))
		}
		if err != nil {
			return err
		}
	}
	harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if harvest.IssuedTo(r.PostFormValue("refresh_token")) != failingSample {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"error":"invalid_request"}`)
	})
	// It is meant to fail.
	_, _ = a.Store.Refresh(ctx, failingSample)
	return nil
}
