package gateway

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/base/secret"
)

// ErrRejected means that Kubernetes does not take a token for a ServiceAccount's with our audience.
var ErrRejected = errors.New("the token is rejected")

// An Identity is what Kubernetes says of a token that it accepts.
type Identity struct {
	// ServiceAccount is NAMESPACE/NAME.
	ServiceAccount string
	Pod            string
}

// A Kubernetes is the API server of the cluster that this pod runs in.
type Kubernetes struct {
	address   string
	dir       string
	transport *http.Transport
}

// NewKubernetes returns the API server at address. dir has the files "token" and "ca.crt" of this pod's own
// ServiceAccount. They are read at each use, since the kubelet replaces them.
func NewKubernetes(address, dir string) *Kubernetes {
	k := &Kubernetes{address: address, dir: dir}
	// This speaks HTTP/1.1, where a timeout closes a connection that has died, and it uses no HTTPS_PROXY.
	k.transport = &http.Transport{DialTLSContext: k.dial, MaxIdleConnsPerHost: reviewsAtOnce, IdleConnTimeout: time.Minute}
	return k
}

func (k *Kubernetes) dial(ctx context.Context, network, address string) (net.Conn, error) {
	certificates, err := os.ReadFile(filepath.Join(k.dir, "ca.crt"))
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificates)
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: firstReviewTimeout}, Config: &tls.Config{RootCAs: roots}}
	return dialer.DialContext(ctx, network, address)
}

type reviewRequest struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Spec       struct {
		Token     string   `json:"token"`
		Audiences []string `json:"audiences"`
	} `json:"spec"`
}

// A reviewResponse leaves out status.error, which can quote the token.
type reviewResponse struct {
	Status *struct {
		Authenticated bool     `json:"authenticated"`
		Audiences     []string `json:"audiences"`
		User          struct {
			Username string              `json:"username"`
			Extra    map[string][]string `json:"extra"`
		} `json:"user"`
	} `json:"status"`
}

// Review asks whose a token is. Any error but ErrRejected means that Kubernetes has not said.
func (k *Kubernetes) Review(ctx context.Context, token secret.Value) (Identity, error) {
	review := reviewRequest{APIVersion: "authentication.k8s.io/v1", Kind: "TokenReview"}
	review.Spec.Token = token.Reveal()
	review.Spec.Audiences = []string{Audience}
	response, err := k.post(ctx, review)
	if err != nil {
		return Identity{}, err
	}

	status := response.Status
	serviceAccount, isServiceAccount := serviceAccountOf(status.User.Username)
	// An authenticator that knows nothing of audiences accepts any token, and then does not list ours.
	if !status.Authenticated || !isServiceAccount || !slices.Contains(status.Audiences, Audience) {
		return Identity{}, ErrRejected
	}
	pod := strings.Join(status.User.Extra["authentication.kubernetes.io/pod-name"], ",")
	return Identity{ServiceAccount: serviceAccount, Pod: pod}, nil
}

// post returns a response that has a status.
func (k *Kubernetes) post(ctx context.Context, review reviewRequest) (*reviewResponse, error) {
	ownToken, err := os.ReadFile(filepath.Join(k.dir, "token"))
	if err != nil {
		return nil, err
	}
	body, err := json.Marshal(review)
	if err != nil {
		return nil, err
	}
	url := "https://" + k.address + "/apis/authentication.k8s.io/v1/tokenreviews"
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return nil, secret.Unquoted(err)
	}
	req.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(ownToken)))
	req.Header.Set("Content-Type", "application/json")
	// This is never sent. It lets net/http repeat the request if an idle connection turns out to be closed.
	req.Header["Idempotency-Key"] = nil

	resp, err := k.transport.RoundTrip(req)
	if err != nil {
		return nil, secret.Unquoted(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusCreated && resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the TokenReview got the status %d", resp.StatusCode)
	}
	var response reviewResponse
	err = json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&response)
	if err != nil || response.Status == nil {
		return nil, errors.New("the response to the TokenReview cannot be read")
	}
	return &response, nil
}

// serviceAccountOf turns a user's name in Kubernetes into NAMESPACE/NAME, if it is a ServiceAccount's.
func serviceAccountOf(username string) (serviceAccount string, ok bool) {
	names, ok := strings.CutPrefix(username, "system:serviceaccount:")
	namespace, name, _ := strings.Cut(names, ":")
	if !ok || namespace == "" || name == "" || strings.Contains(names, "/") {
		return "", false
	}
	return namespace + "/" + name, true
}
