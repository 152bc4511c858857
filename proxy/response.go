package proxy

import (
	"compress/gzip"
	"net/http"
	"strconv"
	"strings"
)

// rewriteHeader makes Harvest's header safe and useful to pass on: no cookie, no
// token, and a Location that leads back through the proxy.
func (c *call) rewriteHeader(h http.Header) {
	if location := h.Get("Location"); location != "" {
		h.Set("Location", c.relink(location))
	}
	connection := h["Connection"]
	for name, values := range h {
		if name == "Set-Cookie" || name == "Set-Cookie2" || hopByHop(name, connection) {
			delete(h, name)
		}
		for i, value := range values {
			values[i] = c.token.Masked(value)
		}
	}
}

// editsFor returns the edits that res's body needs. Harvest can echo a token
// anywhere only if it was in the URL.
func (c *call) editsFor(res *http.Response) (edits []edit, links *linkScanner) {
	if c.in.Method == http.MethodHead || res.ContentLength == 0 ||
		res.StatusCode == http.StatusNoContent || res.StatusCode == http.StatusNotModified {
		return nil, nil
	}
	mediaType := mediaType(res.Header)
	if (mediaType == "application/json" || strings.HasSuffix(mediaType, "+json")) && res.StatusCode != http.StatusPartialContent {
		links = &linkScanner{relink: func(link string) string { return c.token.Masked(c.relink(link)) }}
		edits = append(edits, links.edit)
	}
	if c.TokenInQuery {
		edits = append(edits, maskEdit(c.token))
	}
	return edits, links
}

// rewriteBody returns the body to pass on, and makes res's header true of it.
func (c *call) rewriteBody(res *http.Response, space *space) (*answerBody, error) {
	body := &answerBody{source: res.Body, space: space}
	edits, links := c.editsFor(res)
	if len(edits) == 0 {
		return body, nil
	}
	encoding := strings.ToLower(res.Header.Get("Content-Encoding"))
	switch encoding {
	case "", "identity":
	case "gzip", "x-gzip":
		// The caller is next door, so packing it again would only cost time.
		unpacked, err := gzip.NewReader(res.Body)
		if err != nil {
			return nil, err
		}
		body.source, res.ContentLength = unpacked, -1
		delete(res.Header, "Content-Encoding")
	default:
		// Not asked for, and not readable here.
		return body, nil
	}
	body.edits = edits

	// A short body is edited at one go, so that the answer keeps an exact length.
	if 0 < res.ContentLength && res.ContentLength <= pieceSize {
		changed, err := body.readWhole(res.ContentLength)
		if changed {
			res.Header["Content-Length"] = []string{strconv.Itoa(len(body.whole))}
			weakenValidators(res.Header)
		}
		return body, err
	}
	if links != nil && res.ContentLength < 0 && encoding == "" && res.ProtoMajor == 1 && len(res.TransferEncoding) == 0 {
		// This body ends where the connection does: only the JSON can tell if that was too soon.
		links.mustClose = true
	}
	if links != nil || encoding != "" {
		delete(res.Header, "Content-Length")
		weakenValidators(res.Header)
	}
	return body, nil
}

// weakenValidators is for a body that means what Harvest's did, in other bytes.
// A weak ETag still serves for If-None-Match.
func weakenValidators(h http.Header) {
	if tag := h.Get("Etag"); tag != "" && !strings.HasPrefix(tag, "W/") {
		h.Set("Etag", "W/"+tag)
	}
	for _, name := range []string{"Content-Md5", "Digest", "Content-Digest", "Repr-Digest", "Accept-Ranges"} {
		delete(h, name)
	}
}
