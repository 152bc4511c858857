package gateway

import (
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
)

func TestAReviewNamesTheServiceAccountAndThePod(t *testing.T) {
	api := testrig.NewKubernetes(t)
	identity, err := NewKubernetes(api.Address, api.Dir).Review(t.Context(), secret.New(api.Token("billing/invoicer", "web-1")))
	if err != nil || identity != (Identity{ServiceAccount: "billing/invoicer", Pod: "web-1"}) {
		t.Errorf("got %+v, %v", identity, err)
	}
}

func TestNoTokenGoesToAServerThatIsNotTrusted(t *testing.T) {
	api := testrig.NewKubernetes(t)
	otherCA, _, _ := testrig.Certificates(t)
	testrig.Must(0, os.Rename(otherCA, filepath.Join(api.Dir, "ca.crt")))
	_, err := NewKubernetes(api.Address, api.Dir).Review(t.Context(), secret.New(api.Token("a/b", "")))
	if err == nil || errors.Is(err, ErrRejected) || api.Reviews() > 0 {
		t.Errorf("got %v after %d reviews", err, api.Reviews())
	}
}

func TestOnlyAServiceAccountWithOurAudienceIsAccepted(t *testing.T) {
	const token = "theTokenOfAPod"
	status := func(fields string) string { return `{"status": {` + fields + `}}` }
	const (
		authenticated  = `"authenticated": true,`
		ourAudience    = `"audiences": ["harvest-proxy"],`
		serviceAccount = `"user": {"username": "system:serviceaccount:a:b"}`
	)
	for _, c := range []struct {
		code     int
		body     string
		rejected bool
	}{
		{code: 201, body: status(ourAudience + serviceAccount), rejected: true},
		{code: 201, body: status(authenticated + serviceAccount), rejected: true},
		{code: 201, body: status(authenticated + `"audiences": ["https://kubernetes.default.svc"],` + serviceAccount), rejected: true},
		{code: 201, body: status(authenticated + ourAudience + `"user": {"username": "a:b"}`), rejected: true},
		{code: 201, body: status(authenticated + ourAudience + `"user": {"username": "system:serviceaccount:a/b:c"}`), rejected: true},
		{code: 201, body: status(`"error": "` + token + ` is bad"`), rejected: true},
		// These say nothing of the token, so one that has been accepted goes on working.
		{code: 401, body: token},
		{code: 403, body: status(authenticated + ourAudience + serviceAccount)},
		{code: 429, body: token},
		{code: 200, body: "<html>" + token},
		{code: 200, body: "{}"},
	} {
		server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.code)
			fmt.Fprint(w, c.body)
		}))
		dir := t.TempDir()
		ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
		testrig.Must(0, os.WriteFile(filepath.Join(dir, "ca.crt"), ca, 0o600))
		testrig.Must(0, os.WriteFile(filepath.Join(dir, "token"), []byte("own\n"), 0o600))
		_, err := NewKubernetes(server.Listener.Addr().String(), dir).Review(t.Context(), secret.New(token))
		if err == nil || errors.Is(err, ErrRejected) != c.rejected || strings.Contains(err.Error(), token) {
			t.Errorf("%d %s: got %v", c.code, c.body, err)
		}
		server.Close()
	}
}
