package gateway

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"time"

	"harvest-proxy/internal/base/secret"
)

// claims are what a token says of itself. No signature is checked, so they prove nothing until a review accepts it.
type claims struct {
	// serviceAccount is empty, and expires zero, if the token does not say.
	serviceAccount string
	expires        time.Time
}

// claimsOf reads a JSON Web Token. Of any other text it returns no claims.
func claimsOf(token secret.Value) claims {
	parts := strings.SplitN(token.Reveal(), ".", 3)
	if len(parts) != 3 {
		return claims{}
	}
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	if err != nil {
		return claims{}
	}
	var fields struct {
		Subject string `json:"sub"`
		Expiry  int64  `json:"exp"`
	}
	err = json.Unmarshal(payload, &fields)
	if err != nil {
		return claims{}
	}
	var c claims
	c.serviceAccount, _ = serviceAccountOf(fields.Subject)
	if fields.Expiry != 0 {
		c.expires = time.Unix(fields.Expiry, 0)
	}
	return c
}
