// Package tokenstore keeps users' Harvest grants in Redis, and keeps them fresh.
//
// A grant is one user's authorization: an access token and, usually, a refresh token.
// A user is your own name for a person, such as "alice" or an e-mail address. Any number
// of processes may share one Redis. A refresh token can be spent only once, so they agree
// through Redis on which of them refreshes a grant, and the others use the result.
//
// # Setting up
//
// A [Store] needs a Redis client that honours context deadlines, and a function that
// spends a refresh token. The package's example is a whole program.
//
//	oauth := &oauth2.Config{
//		ClientID:     clientID,
//		ClientSecret: clientSecret,
//		Endpoint: oauth2.Endpoint{
//			TokenURL: "https://id.getharvest.com/api/v2/oauth2/token",
//			// Without this, oauth2 sends a failed request again in another style.
//			AuthStyle: oauth2.AuthStyleInParams,
//		},
//	}
//	store, err := tokenstore.New(tokenstore.Config{
//		Redis:     redis.NewClient(&redis.Options{Addr: "localhost:6379", ContextTimeoutEnabled: true}),
//		KeyPrefix: "harvest:",
//		Keys:      [][]byte{key}, // 32 random bytes, the same in every process
//		Refresh: func(ctx context.Context, refreshToken string) (*oauth2.Token, error) {
//			return oauth.TokenSource(ctx, &oauth2.Token{RefreshToken: refreshToken}).Token()
//		},
//		RefreshAhead: 4 * time.Hour,
//		CacheTTL:     2 * time.Second,
//	})
//
// The prefix and the two durations above are the defaults of the harvest-proxy program.
// With the same Redis, prefix and keys, a Store shares its grants with that program.
//
// # Running
//
//  1. Run [Store.Sweep] in a goroutine. Without it, only the grants that are asked for are refreshed.
//  2. When a user has authorized your application, make a [Grant] with [NewGrant] or
//     [ParseGrant], and store it with [Store.Put]. Do not refresh those tokens yourself afterwards.
//  3. Call [Store.Token] for every request to Harvest. It is cheap, so keep no token yourself.
//     If Harvest responds 401, call [Store.Renew], and send the request again if that gives another token.
//  4. Before the process exits, end Sweep's context and call [Store.Close], and only then close the
//     Redis client. A process that exits in mid-refresh may take the only copy of a refresh token with it.
//
// To have step 3 done for you, give the Store to package proxy as its Config.Grants.
// To hear of users who must authorize again, run [Store.Announce] as well.
//
// # Errors
//
// An error about a grant has a method ErrorCode() string. No error holds a token. The codes are:
//
//   - invalid_user: the name is not a valid user name.
//   - not_connected: the user has no grant.
//   - reauthorization_required: the grant has expired or was revoked, so the user must authorize again.
//   - refresh_failed: Harvest did not renew the token. The grant is kept, so try again later.
//   - store_unavailable: Redis cannot be used, and no usable token is cached. Try again later.
//   - grant_unreadable: the record cannot be decrypted or parsed, or the Store lacks the key to store one. Nothing was changed.
//   - account_required, upstream_unreachable: [Store.Account] found no single account, or could not ask.
//   - bad_request: the call makes no sense, such as a refresh of a grant that has no refresh token.
//
// The file docs/refresh.md in the repository explains how processes share a refresh.
package tokenstore
