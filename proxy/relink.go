package proxy

import (
	"net/http"
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/links"
)

// relink makes an answer's links lead back through the proxy, the way that its caller came.
type relink struct {
	next     stage
	dialect  *harvest.Dialect
	upstream string
}

func (s *relink) serve(r *request, p *progress) (*answer, error) {
	a, err := s.next.serve(r, p)
	if err != nil || r.direct != nil {
		// For such a caller, Harvest's own links lead back through the proxy.
		return a, err
	}
	base := links.Base{Dialect: s.dialect, Upstream: s.upstream, Host: r.host, Prefix: r.prefix}
	if base.Root, _ = s.dialect.CutPrefix(r.path); r.userInQuery {
		base.Token = placeholder + r.user
	}
	if r.accountInQuery {
		base.Account = r.account
	}
	if location := a.Header["Location"]; len(location) > 0 && location[0] != "" {
		a.Header["Location"] = []string{base.Rewrite(location[0])}
	}
	if kind := mediaType(a.Header); (kind == "application/json" || strings.HasSuffix(kind, "+json")) && a.StatusCode != http.StatusPartialContent {
		scanner := &links.Scanner{
			Rewrite: func(link string) string { return base.Rewrite(a.mask(link)) },
			// Only the JSON can tell whether such a body has ended too soon.
			MustClose: a.endsWithConnection() && a.Header["Content-Encoding"] == nil,
		}
		a.addEdit(scanner.Edit)
		a.mayResize = true
	}
	return a, nil
}
