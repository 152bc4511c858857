package harvest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"golang.org/x/oauth2"
)

// refusals are the token endpoint's error codes in RFC 6749. No other text of
// a reply is repeated, since it could quote the request.
var refusals = []string{
	"invalid_request", "invalid_client", "invalid_grant",
	"unauthorized_client", "unsupported_grant_type", "invalid_scope",
}

// A NoTokenError is a reply that holds neither a token nor a refusal.
type NoTokenError struct {
	Status int
	// RetryAfter is the pause that the reply asks for, if any.
	RetryAfter time.Duration
}

func (e *NoTokenError) Error() string {
	return fmt.Sprintf("the token endpoint answered %d with no token", e.Status)
}

// readReply gets all it can from a token endpoint's reply, whatever its label.
func (d *Dialect) readReply(got answer) (*oauth2.Token, error) {
	status, fields := got.status, replyFields(got.body)
	// A failure that only repeats the request's refresh token has issued nothing.
	if token := d.Token(fields); token.AccessToken != "" || token.RefreshToken != "" && status < http.StatusMultipleChoices {
		return token, nil
	}
	// An overloaded server's word on a grant is not final.
	final := status < http.StatusInternalServerError && status != http.StatusTooManyRequests
	if code := fields.Get("error"); final && slices.Contains(refusals, code) {
		only := http.Header{"Retry-After": got.header["Retry-After"], "Date": got.header["Date"]}
		return nil, &oauth2.RetrieveError{ErrorCode: code, Response: &http.Response{StatusCode: status, Header: only}}
	}
	return nil, &NoTokenError{Status: status, RetryAfter: RetryAfter(got.header)}
}

// Token returns the token that has just been issued with these fields.
func (d *Dialect) Token(fields url.Values) *oauth2.Token {
	life := d.TokenLife
	const century = 100 * 365 * 24 * 60 * 60
	if seconds, err := strconv.ParseFloat(fields.Get("expires_in"), 64); err == nil && seconds >= 1 && seconds < century {
		life = time.Duration(seconds) * time.Second
	}
	return &oauth2.Token{
		AccessToken: fields.Get("access_token"), RefreshToken: fields.Get("refresh_token"),
		ExpiresIn: int64(life / time.Second), Expiry: time.Now().Add(life),
	}
}

// replyFields returns the top-level strings and numbers of a JSON object, up to
// the first damage, or else the fields of a form.
func replyFields(body []byte) url.Values {
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF")))
	decoder := json.NewDecoder(bytes.NewReader(body))
	if opening, err := decoder.Token(); err != nil || opening != json.Delim('{') {
		// A page can quote a form, and what it seems to hold would replace live tokens.
		if bytes.ContainsAny(body, "<>\" \t\n") {
			return nil
		}
		// Tokens hold "+" and never a space. ParseQuery keeps the pairs that it can read.
		fields, _ := url.ParseQuery(string(bytes.ReplaceAll(body, []byte("+"), []byte("%2B"))))
		return fields
	}
	fields := url.Values{}
	for decoder.More() {
		key, err := decoder.Token()
		name, isName := key.(string)
		var value json.RawMessage
		if err != nil || !isName || decoder.Decode(&value) != nil {
			break
		}
		var text string
		var number json.Number
		if json.Unmarshal(value, &text) == nil {
			fields.Set(name, text)
		} else if json.Unmarshal(value, &number) == nil {
			fields.Set(name, number.String())
		}
	}
	return fields
}
