package proxy

import (
	"compress/gzip"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// An answer is Harvest's, on its way back through the stages. Its body has not been read.
type answer struct {
	*http.Response
	// bodiless means that whatever the header says, no body follows.
	bodiless bool
	// edits are applied to the body, in order, as it is relayed. mayResize means that one can change its length.
	edits     []edit
	mayResize bool
	// mask blanks the token in text that an edit has decoded.
	mask func(string) string
	// throttledFor is the pause that Harvest has asked for, and paused means that the fleet keeps to it.
	throttledFor time.Duration
	paused       bool
}

// newAnswer drops the headers that are not the caller's business.
func newAnswer(r *request, res *http.Response) *answer {
	connection := res.Header["Connection"]
	for name := range res.Header {
		if name == "Set-Cookie" || name == "Set-Cookie2" || hopByHop(name, connection) {
			delete(res.Header, name)
		}
	}
	bodiless := r.method == http.MethodHead || res.ContentLength == 0 || res.StatusCode == http.StatusNoContent || res.StatusCode == http.StatusNotModified
	return &answer{Response: res, bodiless: bodiless}
}

func (a *answer) addEdit(e edit) {
	if !a.bodiless {
		a.edits = append(a.edits, e)
	}
}

// endsWithConnection reports whether nothing in HTTP marks the end of the body.
func (a *answer) endsWithConnection() bool {
	return a.ContentLength < 0 && a.ProtoMajor == 1 && len(a.TransferEncoding) == 0 && a.Header.Get("Content-Encoding") == ""
}

// close may be called on nil.
func (a *answer) close() {
	if a != nil {
		a.Body.Close()
	}
}

// open returns the body to pass on, and makes the header true of it.
func (a *answer) open(space *space) (*answerBody, error) {
	body := &answerBody{source: a.Body, space: space}
	if len(a.edits) == 0 {
		return body, nil
	}
	encoding := strings.ToLower(a.Header.Get("Content-Encoding"))
	switch encoding {
	case "", "identity":
	case "gzip", "x-gzip":
		// The caller is next door, so packing it again would only cost time.
		unpacked, err := gzip.NewReader(a.Body)
		if err != nil {
			return nil, err
		}
		body.source, a.ContentLength = unpacked, -1
		delete(a.Header, "Content-Encoding")
	default:
		// Not asked for, and not readable here.
		return body, nil
	}
	body.edits = a.edits

	// A short body is edited at one go, so that the answer keeps an exact length.
	if 0 < a.ContentLength && a.ContentLength <= pieceSize {
		changed, err := body.readWhole(a.ContentLength)
		if changed {
			a.Header["Content-Length"] = []string{strconv.Itoa(len(body.whole))}
			weakenValidators(a.Header)
		}
		return body, err
	}
	if a.mayResize || encoding != "" {
		delete(a.Header, "Content-Length")
		weakenValidators(a.Header)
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
