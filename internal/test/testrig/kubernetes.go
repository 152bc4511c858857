package testrig

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// A Kubernetes is an API server on loopback that does nothing but review tokens. It is for tests of the gateway that
// need no cluster. The cluster tests use a real one.
type Kubernetes struct {
	// Address is HOST:PORT, and Dir has the files of a pod's own ServiceAccount.
	Address string
	Dir     string

	mu      sync.Mutex
	issued  map[string]PodToken
	reviews int
	down    bool
}

// A PodToken describes a token to issue.
type PodToken struct {
	// ServiceAccount is NAMESPACE/NAME.
	ServiceAccount string
	Pod            string
	// Audience is "harvest-proxy" if empty, and Expires is in an hour if zero.
	Audience string
	Expires  time.Time
}

func (p PodToken) username() string {
	return "system:serviceaccount:" + strings.Replace(p.ServiceAccount, "/", ":", 1)
}

// NewKubernetes starts one.
func NewKubernetes(t testing.TB) *Kubernetes {
	k := &Kubernetes{Dir: t.TempDir(), issued: map[string]PodToken{}}
	ownToken := rand.Text()
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		isReview := r.Method == http.MethodPost && r.URL.Path == "/apis/authentication.k8s.io/v1/tokenreviews"
		if !isReview || r.Header.Get("Authorization") != "Bearer "+ownToken {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		k.review(w, r)
	}))
	t.Cleanup(server.Close)
	k.Address = server.Listener.Addr().String()
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	for name, content := range map[string][]byte{"token": []byte(ownToken), "ca.crt": ca} {
		err := os.WriteFile(filepath.Join(k.Dir, name), content, 0o600)
		if err != nil {
			t.Fatal(err)
		}
	}
	return k
}

// Environ returns the variables that make a proxy take k for its cluster's API server.
func (k *Kubernetes) Environ() []string {
	host, port, _ := net.SplitHostPort(k.Address)
	return []string{"KUBERNETES_SERVICE_HOST=" + host, "KUBERNETES_SERVICE_PORT=" + port, "PROXY_GATEWAY_KUBERNETES_DIR=" + k.Dir}
}

// Token issues a good token for a pod. serviceAccount is NAMESPACE/NAME.
func (k *Kubernetes) Token(serviceAccount, pod string) string {
	return k.Issue(PodToken{ServiceAccount: serviceAccount, Pod: pod})
}

// Issue returns a token that is as long as a real one. Its signature is random.
func (k *Kubernetes) Issue(p PodToken) string {
	if p.Audience == "" {
		p.Audience = "harvest-proxy"
	}
	if p.Expires.IsZero() {
		p.Expires = time.Now().Add(time.Hour)
	}
	encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	claims := fmt.Sprintf(`{"aud":[%q],"exp":%d,"sub":%q,"jti":%q}`, p.Audience, p.Expires.Unix(), p.username(), rand.Text())
	token := encode(`{"alg":"RS256"}`) + "." + encode(claims) + "." + strings.Repeat(rand.Text(), 35)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.issued[token] = p
	return token
}

// Revoke makes reviews reject a token, as after its pod is deleted. It returns the token.
func (k *Kubernetes) Revoke(token string) string {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.issued, token)
	return token
}

// SetDown makes every review fail with a 503, or work again.
func (k *Kubernetes) SetDown(down bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.down = down
}

// Reviews counts those that have been asked for.
func (k *Kubernetes) Reviews() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.reviews
}

func (k *Kubernetes) review(w http.ResponseWriter, r *http.Request) {
	var review struct {
		Spec struct {
			Token     string
			Audiences []string
		}
	}
	err := json.NewDecoder(r.Body).Decode(&review)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reviews++
	if err != nil || k.down {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	w.WriteHeader(http.StatusCreated)
	p, issued := k.issued[review.Spec.Token]
	if !issued || time.Now().After(p.Expires) || !slices.Contains(review.Spec.Audiences, p.Audience) {
		fmt.Fprintf(w, `{"status": {"user": {}, "error": %q}}`, "invalid bearer token "+review.Spec.Token)
		return
	}
	fmt.Fprintf(w, `{"status": {"authenticated": true, "audiences": [%q], `+
		`"user": {"username": %q, "extra": {"authentication.kubernetes.io/pod-name": [%q]}}}}`, p.Audience, p.username(), p.Pod)
}
