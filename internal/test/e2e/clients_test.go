package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"mime/multipart"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A client walks the time entries by their links, creates one and follows its
// Location. It returns how many it walked, and the new one's notes.
type client func(f *fixture, base string) string

func script(interpreter, file string, needs ...string) client {
	return func(f *fixture, base string) string {
		for _, program := range needs {
			testrig.Need(f.t, program)
		}
		cmd := exec.Command(testrig.Need(f.t, interpreter), "testdata/"+file)
		cmd.Env = append(os.Environ(), "HARVEST_BASE_URL="+base, "no_proxy=*")
		p := f.start(cmd)
		p.Wait()
		return strings.TrimSpace(p.Output.String())
	}
}

func goClient(f *fixture, base string) string {
	var page struct {
		Entries []struct{ ID int64 } `json:"time_entries"`
		Links   struct{ Next *string }
		Notes   string
	}
	get := func(url string) {
		if got := f.fetch("GET", url, ""); !strings.HasPrefix(url, base+"/") || json.Unmarshal([]byte(got.body), &page) != nil {
			f.t.Fatalf("%s gave %d %s", url, got.status, got.body)
		}
	}
	ids := map[int64]bool{}
	for page.Links.Next = new(base + "/time_entries?per_page=10"); page.Links.Next != nil && !f.t.Failed(); {
		url := *page.Links.Next
		page.Links.Next = nil
		get(url)
		for _, entry := range page.Entries {
			ids[entry.ID] = true
		}
	}
	get(f.fetch("POST", base+"/time_entries", `{"hours":1,"notes":"made"}`).header.Get("Location"))
	return fmt.Sprint(len(ids), " ", page.Notes)
}

func TestClientsNeedOnlyABaseURL(t *testing.T) {
	t.Parallel()
	for name, run := range map[string]client{
		"curl": script("sh", "client.sh", "curl"), "Go": goClient, "Python": script("python3", "client.py"), "Node": script("node", "client.mjs"),
	} {
		for tokenIn, root := range map[string]string{"header": "/v2", "query": "/api/v2"} {
			t.Run(name+" "+tokenIn, func(t *testing.T) {
				f := newFixture(t, fake.Options{}, testrig.AnyRedis, "HARVEST_TOKEN_IN="+tokenIn)
				f.plant("alice", fresh)
				if got := run(f, f.pod().url+"/u/alice"+root); got != fmt.Sprint(fake.SeededEntries, " made") {
					t.Errorf("the client says: %s", got)
				}
			})
		}
	}
}

func TestMultipartUploadArrivesByteForByte(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	p := f.pod()
	for _, size := range []int{50_000, 12 << 20} {
		file := make([]byte, size)
		testrig.Must(rand.NewChaCha8([32]byte{}).Read(file))
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		testrig.Must(testrig.Must(form.CreateFormFile("receipt", "receipt.png")).Write(file))
		_ = form.Close()
		f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			arrived := testrig.Must(io.ReadAll(r.Body))
			if r.Body = io.NopCloser(bytes.NewReader(arrived)); !bytes.Equal(arrived, body.Bytes()) {
				t.Errorf("%d bytes were sent, and %d others arrived", body.Len(), len(arrived))
			}
			next.ServeHTTP(w, r)
		})
		f.fetch("POST", p.url+"/u/alice/v2/expenses", body.String(), "Content-Type: "+form.FormDataContentType()).
			want(201, fmt.Sprintf("%x", sha256.Sum256(file)))
	}
}

func TestRefusedRequestReachesNeitherHarvestNorItsTokenEndpoint(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, noSweep, "PROXY_READ_ONLY=true",
		"PROXY_ALLOWED_USERS=alice, carol", "PROXY_ALLOWED_PATHS=/v2/users/me,/v2/time_entries", "PROXY_ALLOWED_HOSTS=harvest.test")
	p := f.settledPod()
	f.plant("alice", expired)
	f.plant("bob", expired)
	const me = "/u/alice/v2/users/me"
	for _, got := range []response{
		p.me("bob"), p.get(me, "Host: page.test"), p.get(me, "Origin: https://page.test"),
		p.get("/u/alice/v2/projects"), p.get(me + "/../../projects"), p.get(me + "?_method=delete"),
		f.fetch("POST", p.url+"/u/alice/v2/time_entries", `{"hours":1}`),
	} {
		got.wantError(403, "forbidden")
	}
	p.get(me, "Padding: "+strings.Repeat("x", 100_000)).wantError(413, "too_large")
	if f.wantTokenCalls(0); f.harvest.APICalls() > 0 {
		t.Error("a request reached Harvest")
	}
	p.get("/u/alice/api/v2/users/me", "Host: harvest.test").is("alice")
}
