package secret

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"testing"
)

const token = "Ao+yCqyG/vq9Kt3e=="

func TestValueCannotBePrinted(t *testing.T) {
	holder := struct {
		Exported   Value
		unexported Value
	}{New(token), New(token)}

	var out bytes.Buffer
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
		fmt.Fprintf(&out, verb+verb+verb, holder, &holder, holder.Exported)
	}
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "a", holder, "b", holder.Exported)
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "a", holder, "b", holder.Exported)
	if err := json.NewEncoder(&out).Encode(holder); err != nil {
		t.Fatal(err)
	}
	if strings.Contains(out.String(), "yCqyG") {
		t.Errorf("the secret shows in %s", &out)
	}
	if holder.Exported != holder.unexported || holder.Exported.Reveal() != token {
		t.Error("equal secrets must compare equal and reveal their string")
	}
}

func TestUnquotedDropsURLsAndEchoes(t *testing.T) {
	for want, err := range map[string]error{
		"connection refused":        &url.Error{Op: "Get", URL: "http://h/?t=" + token, Err: errors.New("connection refused")},
		"malformed HTTP response …": fmt.Errorf("malformed HTTP response %q", token),
		"ERR unknown command …":     errors.New("ERR unknown command 'AUTH', with args beginning with: '" + token + "'"),
	} {
		if got := Unquoted(err).Error(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestMaskFindsEverySpellingAtEveryChunkBoundary(t *testing.T) {
	unpadded := strings.TrimRight(token, "=")
	for _, spelling := range []string{
		unpadded,
		url.QueryEscape(unpadded),
		url.QueryEscape(url.QueryEscape(unpadded)),
		"Ao%2byCqyG%2fvq9Kt3e",
		"Ao%20yCqyG/vq9Kt3e",
		`Ao\u002ByCqyG\/vq9Kt3e`,
		"Ao&#43;yCqyG&#x2F;vq9Kt3e",
	} {
		text := "A Ao+y 100% " + spelling + "%3D%3D&page=2"
		want := strings.Replace(text, spelling, strings.Repeat("x", len(spelling)), 1)
		for cut := range len(text) {
			first := []byte(text[:cut])
			settled := New(token).Mask(first)
			second := []byte(string(first[settled:]) + text[cut:])
			New(token).Mask(second)
			if got := string(first[:settled]) + string(second); got != want {
				t.Fatalf("cut at %d: got %q, want %q", cut, got, want)
			}
		}
	}
}
