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

// refusalCodes are the token endpoint's error codes in RFC 6749. No other text of
// a response is repeated, since it could quote the request.
var refusalCodes = []string{
	"invalid_request", "invalid_client", "invalid_grant",
	"unauthorized_client", "unsupported_grant_type", "invalid_scope",
}

// maxExpiresIn is a century, in seconds. A larger expires_in is nonsense, and could overflow a Duration.
const maxExpiresIn = 100 * 365 * 24 * 60 * 60

// A NoTokenError is a response from the token endpoint that holds neither a token nor a refusal.
type NoTokenError struct {
	Status int
	// RetryAfter is the pause that the response asks for, if any.
	RetryAfter time.Duration
}

func (e *NoTokenError) Error() string {
	return fmt.Sprintf("the token endpoint answered %d with no token", e.Status)
}

// parseTokenResponse gets all that it can from the token endpoint's response, whatever its Content-Type.
func (v *APIVersion) parseTokenResponse(resp response) (*oauth2.Token, error) {
	fields := parseFields(resp.body)
	token := v.Token(fields)
	// A failure that only repeats the request's refresh token has issued nothing.
	succeeded := resp.status < http.StatusMultipleChoices
	if token.AccessToken != "" || (token.RefreshToken != "" && succeeded) {
		return token, nil
	}
	// What an overloaded server says about a grant is not final.
	overloaded := resp.status >= http.StatusInternalServerError || resp.status == http.StatusTooManyRequests
	if code := fields.Get("error"); !overloaded && slices.Contains(refusalCodes, code) {
		// The error keeps only the headers that RetryAfter reads.
		header := http.Header{"Retry-After": resp.header["Retry-After"], "Date": resp.header["Date"]}
		return nil, &oauth2.RetrieveError{ErrorCode: code, Response: &http.Response{StatusCode: resp.status, Header: header}}
	}
	return nil, &NoTokenError{Status: resp.status, RetryAfter: RetryAfter(resp.header)}
}

// Token returns the token that has just been issued with these fields.
// Without a usable expires_in, it lasts for TokenLife.
func (v *APIVersion) Token(fields url.Values) *oauth2.Token {
	life := v.TokenLife
	seconds, err := strconv.ParseFloat(fields.Get("expires_in"), 64)
	if err == nil && seconds >= 1 && seconds < maxExpiresIn {
		life = time.Duration(seconds) * time.Second
	}
	return &oauth2.Token{
		AccessToken:  fields.Get("access_token"),
		RefreshToken: fields.Get("refresh_token"),
		ExpiresIn:    int64(life / time.Second),
		Expiry:       time.Now().Add(life),
	}
}

// parseFields returns the fields of a body that is a JSON object, or else a form.
func parseFields(body []byte) url.Values {
	const byteOrderMark = "\uFEFF"
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte(byteOrderMark)))
	decoder := json.NewDecoder(bytes.NewReader(body))
	opening, err := decoder.Token()
	if err != nil || opening != json.Delim('{') {
		return parseFormFields(body)
	}
	return parseJSONFields(decoder)
}

// parseFormFields returns the pairs of a form that can be read, or nil if the body does not look like a form.
func parseFormFields(body []byte) url.Values {
	// An error page can quote a form, and the tokens that it seems to hold would replace live ones.
	if bytes.ContainsAny(body, "<>\" \t\n") {
		return nil
	}
	// A token may hold "+" and never holds a space, so a "+" stands for itself.
	escaped := bytes.ReplaceAll(body, []byte("+"), []byte("%2B"))
	fields, _ := url.ParseQuery(string(escaped))
	return fields
}

// parseJSONFields returns the strings and numbers that are directly in an object, up to
// the first syntax error. The decoder has read the object's opening brace.
func parseJSONFields(decoder *json.Decoder) url.Values {
	fields := url.Values{}
	for decoder.More() {
		key, err := decoder.Token()
		name, isString := key.(string)
		if err != nil || !isString {
			break
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			break
		}
		var text string
		var number json.Number
		if err := json.Unmarshal(value, &text); err == nil {
			fields.Set(name, text)
		} else if err := json.Unmarshal(value, &number); err == nil {
			fields.Set(name, number.String())
		}
	}
	return fields
}
