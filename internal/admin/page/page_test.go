package page

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	g "maragu.dev/gomponents"
)

func render(site Site, formAction, title string, body ...g.Node) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	site.SetHeaders(recorder.Header(), formAction)
	site.Write(recorder, http.StatusGone, title, body...)
	return recorder
}

// hashOfElement hashes the content of an element of the page, as a browser does.
func hashOfElement(page *httptest.ResponseRecorder, tag string) string {
	_, rest, _ := strings.Cut(page.Body.String(), "<"+tag+">")
	content, _, _ := strings.Cut(rest, "</"+tag+">")
	sum := sha256.Sum256([]byte(content))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

const denyAll = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"

func TestThePolicyAllowsExactlyTheStyleAndScriptOnThePage(t *testing.T) {
	site := Site{Style: `a > b { content: "&" }`, Script: `if (1 < 2) alert("&")`, ReferrerPolicy: "no-referrer"}
	page := render(site, "'self'", "Title")
	policy := denyAll + "; style-src " + hashOfElement(page, "style") + "; script-src " + hashOfElement(page, "script")
	for name, want := range map[string]string{
		"Content-Security-Policy": policy + "; form-action 'self'",
		"Cache-Control":           "no-store",
		"Referrer-Policy":         "no-referrer",
		"X-Content-Type-Options":  "nosniff",
		"Content-Type":            "text/html; charset=utf-8",
	} {
		if got := page.Result().Header.Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	if page.Code != http.StatusGone {
		t.Errorf("got the status %d", page.Code)
	}
}

func TestASiteWithNoScriptAllowsNone(t *testing.T) {
	page := render(Site{}, "", "Title")
	policy := page.Header().Get("Content-Security-Policy")
	if policy != denyAll+"; style-src "+hashOfElement(page, "style") || strings.Contains(page.Body.String(), "<script") {
		t.Errorf("got %s for %s", policy, page.Body)
	}
}

func TestEveryTextIsEscaped(t *testing.T) {
	const text = "<i>"
	body := render(Site{}, "", text, Card(text, text, false, Facts(Fact{Name: text, Value: text}))).Body.String()
	if strings.Contains(body, text) || strings.Count(body, "&lt;i&gt;") != 5 {
		t.Errorf("got %s", body)
	}
}

func TestAFactWithNoValueIsLeftOut(t *testing.T) {
	body := render(Site{}, "", "Title", Facts(), Facts(Fact{Name: "Company"}, Fact{Name: "User", Value: "alice"})).Body.String()
	if !strings.Contains(body, "<body><dl><dt>User</dt><dd>alice</dd></dl></body>") {
		t.Errorf("got %s", body)
	}
}
