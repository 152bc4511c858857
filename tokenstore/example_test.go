package tokenstore_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"golang.org/x/oauth2"

	"harvest-proxy/tokenstore"
)

// This is the whole life of a Store: set it up, start its sweep, store a grant, use it, and shut down.
func Example() {
	// These two stand for your Redis, and for https://id.getharvest.com/api/v2/oauth2/token.
	redisServer, err := miniredis.Run()
	if err != nil {
		panic(err)
	}
	defer redisServer.Close()
	tokenEndpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"access_token": "new-access", "refresh_token": "new-refresh", "expires_in": 1209600}`)
	}))
	defer tokenEndpoint.Close()

	oauth := &oauth2.Config{
		ClientID:     "your-client-id",
		ClientSecret: "your-client-secret",
		// Without AuthStyle, oauth2 sends a failed request again in another style.
		Endpoint: oauth2.Endpoint{TokenURL: tokenEndpoint.URL, AuthStyle: oauth2.AuthStyleInParams},
	}
	client := redis.NewClient(&redis.Options{Addr: redisServer.Addr(), ContextTimeoutEnabled: true})
	store, err := tokenstore.New(tokenstore.Config{
		Redis:     client,
		KeyPrefix: "harvest:",
		Keys:      [][]byte{[]byte("use 32 random bytes of your own!")},
		Refresh: func(ctx context.Context, refreshToken string) (*oauth2.Token, error) {
			return oauth.TokenSource(ctx, &oauth2.Token{RefreshToken: refreshToken}).Token()
		},
		RefreshAhead: 4 * time.Hour,
		CacheTTL:     2 * time.Second,
	})
	if err != nil {
		panic(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	var background sync.WaitGroup
	background.Go(func() { store.Sweep(ctx, 30*time.Second) })

	// The token would come from oauth.Exchange. This one has expired, so Token refreshes it.
	token := &oauth2.Token{AccessToken: "old-access", RefreshToken: "old-refresh", Expiry: time.Now().Add(-time.Hour)}
	grant, err := tokenstore.NewGrant(token, "123456")
	if err != nil {
		panic(err)
	}
	if _, err := store.Put(ctx, "alice", grant); err != nil {
		panic(err)
	}
	accessToken, account, err := store.Token(ctx, "alice")
	if err != nil {
		panic(err)
	}
	fmt.Println("Authorization: Bearer", accessToken)
	fmt.Println("Harvest-Account-Id:", account)

	// Close needs Redis, to save any refresh that is under way.
	stop()
	background.Wait()
	closeCtx, cancel := context.WithTimeout(context.Background(), 25*time.Second)
	defer cancel()
	if err := errors.Join(store.Close(closeCtx), client.Close()); err != nil {
		log.Print(err)
	}
	// Output:
	// Authorization: Bearer new-access
	// Harvest-Account-Id: 123456
}

// An error's code says what to do about it.
func ExampleStore_Token() {
	store, closeStore := exampleStore(map[string]string{
		"alice": `{"access_token": "alices-token"}`,
		"bob":   `{"refresh_token": "revoked"}`,
	})
	defer closeStore()

	for _, user := range []string{"alice", "bob", "carol"} {
		token, _, err := store.Token(context.Background(), user)
		var coded interface{ ErrorCode() string }
		switch {
		case err == nil:
			fmt.Println(user, "has", token)
		case errors.As(err, &coded):
			fmt.Println(user, "is refused:", coded.ErrorCode())
		default:
			fmt.Println(user, "is not served:", err)
		}
	}
	// Output:
	// alice has alices-token
	// bob is refused: reauthorization_required
	// carol is refused: not_connected
}

// After a 401, send the request once more if Renew has another token.
func ExampleStore_Renew() {
	store, closeStore := exampleStore(map[string]string{
		"alice": `{"access_token": "old-access", "refresh_token": "old-refresh", "expires_in": 1209600}`,
	})
	defer closeStore()
	callHarvest := func(token string) int {
		if token == "old-access" {
			return http.StatusUnauthorized
		}
		return http.StatusOK
	}

	ctx := context.Background()
	token, _, err := store.Token(ctx, "alice")
	if err != nil {
		panic(err)
	}
	status := callHarvest(token)
	if status == http.StatusUnauthorized {
		renewed, _, err := store.Renew(ctx, "alice", token)
		if err != nil {
			panic(err)
		}
		if renewed != token {
			status = callHarvest(renewed)
		}
	}
	fmt.Println(status)
	// Output: 200
}

func ExampleStore_List() {
	store, closeStore := exampleStore(map[string]string{
		"alice": `{"access_token": "a"}`,
		"bob":   `{"access_token": "b", "expires_at": "2020-01-01T00:00:00Z"}`,
	})
	defer closeStore()

	cursor := ""
	for {
		page, next, err := store.List(context.Background(), cursor)
		if err != nil {
			panic(err)
		}
		for _, status := range page {
			fmt.Println(status.User, status.State)
		}
		if next == "" {
			break
		}
		cursor = next
	}
	// Output:
	// alice active
	// bob needs_reauthorization
}

func ExampleStore_Announce() {
	store, closeStore := exampleStore(map[string]string{
		"bob": `{"access_token": "b", "expires_at": "2020-01-01T00:00:00Z"}`,
	})
	defer closeStore()

	// A real program runs Announce in a goroutine until it shuts down. This one stops after the first event.
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	store.Announce(ctx, 30*time.Second, func(_ context.Context, event tokenstore.Event) error {
		fmt.Println(event.Grant.User, "must authorize again")
		stop()
		return nil
	})
	// Output: bob must authorize again
}

// exampleStore returns a Store on an in-memory Redis that has the given grants. Its token
// endpoint refuses the refresh token "revoked". The package's example shows a real set-up.
func exampleStore(grants map[string]string) (store *tokenstore.Store, closeStore func()) {
	redisServer, err := miniredis.Run()
	if err != nil {
		panic(err)
	}
	client := redis.NewClient(&redis.Options{Addr: redisServer.Addr(), ContextTimeoutEnabled: true})
	store, err = tokenstore.New(tokenstore.Config{
		Redis: client,
		Refresh: func(_ context.Context, refreshToken string) (*oauth2.Token, error) {
			if refreshToken == "revoked" {
				return nil, &oauth2.RetrieveError{ErrorCode: "invalid_grant"}
			}
			return &oauth2.Token{AccessToken: "new-access", RefreshToken: "new-refresh", Expiry: time.Now().Add(time.Hour)}, nil
		},
	})
	if err != nil {
		panic(err)
	}
	for user, record := range grants {
		grant, err := tokenstore.ParseGrant([]byte(record))
		if err != nil {
			panic(err)
		}
		if _, err := store.Put(context.Background(), user, grant); err != nil {
			panic(err)
		}
	}
	return store, func() {
		if err := errors.Join(store.Close(context.Background()), client.Close()); err != nil {
			log.Print(err)
		}
		redisServer.Close()
	}
}
