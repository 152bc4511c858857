package proxy

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strconv"
	"strings"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// rewriteResponse makes Harvest's answer safe and useful to pass on: no cookie,
// no token, and links that lead back through the proxy.
func (c *call) rewriteResponse(res *http.Response) error {
	if res.StatusCode == http.StatusSwitchingProtocols {
		return errUnreachable
	}
	delete(res.Header, "Set-Cookie")
	delete(res.Header, "Set-Cookie2")
	if location := res.Header.Get("Location"); location != "" {
		res.Header.Set("Location", c.relink(location))
	}
	for _, values := range res.Header {
		for i, value := range values {
			values[i] = c.mask(value)
		}
	}
	if err := c.rewriteBody(res); err != nil {
		return problem.From(err, errUnreachable.Because(secret.Unquoted(err)))
	}
	if _, labelled := res.Header["Content-Type"]; !labelled {
		// net/http would otherwise guess one.
		c.w.Header()["Content-Type"] = nil
	}
	c.answering(res.StatusCode)
	return nil
}

func (c *call) mask(text string) string {
	if len(text) < len(strings.Trim(c.token.Reveal(), "=+/")) {
		return text
	}
	masked := []byte(text)
	c.token.Mask(masked)
	return string(masked)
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
		links = &linkScanner{relink: func(link string) string { return c.mask(c.relink(link)) }}
		edits = append(edits, links.edit)
	}
	if c.TokenInQuery {
		edits = append(edits, maskEdit(c.token))
	}
	return edits, links
}

func (c *call) rewriteBody(res *http.Response) error {
	edits, links := c.editsFor(res)
	if len(edits) == 0 {
		return nil
	}
	var body io.Reader = res.Body
	encoding := strings.ToLower(res.Header.Get("Content-Encoding"))
	switch encoding {
	case "", "identity":
	case "gzip", "x-gzip":
		// The caller is next door, so packing it again would only cost time.
		unpacked, err := gzip.NewReader(body)
		if err != nil {
			return err
		}
		body, res.ContentLength = unpacked, -1
		delete(res.Header, "Content-Encoding")
	default:
		// Not asked for, and not readable here.
		return nil
	}

	if 0 < res.ContentLength && res.ContentLength <= bufferSize {
		return editWhole(res, edits)
	}
	if links != nil && res.ContentLength < 0 && encoding == "" && res.ProtoMajor == 1 && len(res.TransferEncoding) == 0 {
		// This body ends where the connection does: only the JSON can tell if that was too soon.
		links.mustClose = true
	}
	for _, edit := range edits {
		body = &editReader{source: body, edit: edit}
	}
	res.Body = struct {
		io.Reader
		io.Closer
	}{body, res.Body}
	if links != nil || res.ContentLength < 0 {
		res.ContentLength = -1
		delete(res.Header, "Content-Length")
	}
	if links != nil || encoding != "" {
		weakenValidators(res.Header)
	}
	return nil
}

// editWhole edits a short body at one go, so that the answer keeps an exact length.
func editWhole(res *http.Response, edits []edit) error {
	original := make([]byte, res.ContentLength)
	if _, err := io.ReadFull(res.Body, original); err != nil {
		return err
	}
	body := original
	for _, edit := range edits {
		var err error
		if body, err = edit(make([]byte, 0, len(body)+256), body, true); err != nil {
			return err
		}
	}
	if !bytes.Equal(body, original) {
		res.ContentLength = int64(len(body))
		res.Header.Set("Content-Length", strconv.Itoa(len(body)))
		weakenValidators(res.Header)
	}
	res.Body = struct {
		io.Reader
		io.Closer
	}{bytes.NewReader(body), res.Body}
	return nil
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
