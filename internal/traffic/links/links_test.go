package links

import (
	"errors"
	"io"
	"testing"

	"harvest-proxy/internal/harvest"
)

func TestALinkToHarvestLeadsBackTheWayThatTheCallerCame(t *testing.T) {
	v2, _ := harvest.APIVersionNamed("v2")
	byPath := Base{APIVersion: &v2, Upstream: "gateway.example", Host: "proxy", Prefix: "/u/alice", Root: "/api/v2"}
	byQuery := Base{APIVersion: &v2, Upstream: "gateway.example:443", Host: "proxy", Token: "user:a+b", Account: "7"}
	for _, c := range []struct {
		base       Base
		link, want string
	}{
		{byPath, "https://gateway.example/v2/x?z=1&a=%7e#top", "http://proxy/u/alice/api/v2/x?z=1&a=%7e#top"},
		{byPath, "HTTPS://API.harvestapp.com:443/v2/x?access%5Ftoken=T", "http://proxy/u/alice/api/v2/x"},
		{byPath, "https://gateway.example/v2x", "http://proxy/u/alice/v2x"},
		{byQuery, "https://gateway.example/v2/x?access_token=T&p=2", "http://proxy/v2/x?p=2&access_token=user%3Aa%2Bb&account_id=7"},
		{byQuery, "https://gateway.example/v2/x?account_id=8", "http://proxy/v2/x?account_id=8&access_token=user%3Aa%2Bb"},
	} {
		if got := c.base.Rewrite(c.link); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.link, got, c.want)
		}
	}
	for _, link := range []string{
		"https://files.example/x?access_token=theirs#top",
		"https://gateway.example.other.example/v2/x",
		"https://gateway.example@other.example/v2/x",
		"ftp://gateway.example/v2/x",
		"/v2/x?",
	} {
		if got := byQuery.Rewrite(link); got != link {
			t.Errorf("%s became %s", link, got)
		}
	}
}

func TestADocumentThatEndsOpenIsAnErrorOnlyIfItMustClose(t *testing.T) {
	const doc = `{"links":{"next":"unfinished`
	for mustClose, want := range map[bool]error{false: nil, true: io.ErrUnexpectedEOF} {
		scanner := Scanner{Rewrite: markLink, MustClose: mustClose}
		if got, err := scanner.Edit(nil, []byte(doc), true); string(got) != doc || !errors.Is(err, want) {
			t.Errorf("with MustClose %v, got %s, %v", mustClose, got, err)
		}
	}
}
