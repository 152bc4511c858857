package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// heldGrants gives no token until release is closed, as during a refresh.
type heldGrants struct {
	fakeGrants
	release chan struct{}
}

func (g *heldGrants) SettledToken(ctx context.Context, user string) (string, string, error) {
	<-g.release
	return g.Token(ctx, user)
}

func TestUploadOfAClientThatLeftDuringARefreshLacksItsEnd(t *testing.T) {
	body := strings.Repeat("b", maxBufferedBody+100)
	for header, content := range map[string]string{
		fmt.Sprint("Content-Length: ", len(body)): body,
		"Transfer-Encoding: chunked":              fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(body), body),
	} {
		grants := &heldGrants{release: make(chan struct{})}
		received := make(chan int64, 1)
		r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
			n, _ := io.Copy(io.Discard, req.Body)
			received <- n
		}, func(cfg *Config) { cfg.Grants = grants })
		conn := r.open("POST /u/a/v2/x", header)
		testrig.Must(io.WriteString(conn, content))
		_ = conn.Close()
		close(grants.release)
		if n := <-received; n > int64(len(body)-heldBack) {
			t.Errorf("%s: Harvest got %d of %d bytes", header, n, len(body))
		}
	}
}
