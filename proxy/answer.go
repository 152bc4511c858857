package proxy

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

var errUnasked = errUnreachable.Because(errors.New("the answer has a Content-Encoding that was not asked for"))

// An answer is Harvest's, on its way back through the stages. Its body has not been read.
type answer struct {
	*http.Response
	// bodiless means that whatever the header says, no body follows.
	bodiless bool
	// acceptsGzip is the caller's word, and spaces is where a long body is relayed.
	acceptsGzip bool
	spaces      *spacePool
	// edits are applied to the body, in order, as it is relayed. mayResize means that one can change its length.
	edits     []edit
	mayResize bool
	// mask blanks the token in text that an edit has decoded.
	mask func(string) string
	// newMaskEdit makes the first edit, if the body could hold the token anywhere.
	newMaskEdit func() edit
	// kept is the copy in memory that the answer is read from, if any.
	kept *kept
	// release, if set, is called when the answer is closed.
	release func()
	// throttledFor is the pause that Harvest has asked for, and paused means that the fleet keeps to it.
	throttledFor time.Duration
	paused       bool
}

// newAnswer drops the headers that are not the caller's business.
func newAnswer(r *request, res *http.Response, spaces *spacePool) *answer {
	connection := res.Header["Connection"]
	for name := range res.Header {
		// A Proxy-Status would be taken for the proxy's own.
		if name == "Set-Cookie" || name == "Set-Cookie2" || name == "Proxy-Status" || hopByHop(name, connection) {
			delete(res.Header, name)
		}
	}
	bodiless := r.method == http.MethodHead || res.ContentLength == 0 || res.StatusCode == http.StatusNoContent || res.StatusCode == http.StatusNotModified
	return &answer{Response: res, bodiless: bodiless, acceptsGzip: r.acceptsGzip, spaces: spaces}
}

func (a *answer) addEdit(e edit) {
	if !a.bodiless {
		a.edits = append(a.edits, e)
	}
}

// endsWithConnection reports whether nothing in HTTP marks the end of the body.
func (a *answer) endsWithConnection() bool {
	return a.ContentLength < 0 && a.ProtoMajor == 1 && len(a.TransferEncoding) == 0
}

// close may be called on nil.
func (a *answer) close() {
	if a == nil {
		return
	}
	if a.Body.Close(); a.release != nil {
		a.release()
	}
}

// open returns the body to pass on, and makes the header true of it. Whatever it returns, the body must be released.
func (a *answer) open() (*answerBody, error) {
	short := 0 <= a.ContentLength && a.ContentLength <= pieceSize
	if short {
		a.spaces = shortSpaces
	}
	body := &answerBody{source: a.Body, edits: a.edits, spaces: a.spaces}
	encoding := strings.ToLower(strings.Join(a.Header["Content-Encoding"], ","))
	switch isGzip := encoding == "gzip" || encoding == "x-gzip"; {
	case encoding == "" || encoding == "identity":
		return body, a.openPlain(body, short)
	case isGzip && a.acceptsGzip && len(a.edits) == 0:
		return body, nil
	case !a.bodiless && (!isGzip || a.StatusCode == http.StatusPartialContent):
		// It could be neither searched for the token nor, perhaps, read by the caller.
		return body, errUnasked
	}
	// The caller is next door, so packing it again would only cost time.
	delete(a.Header, "Content-Encoding")
	delete(a.Header, "Content-Length")
	if weakenValidators(a.Header); a.bodiless {
		return body, nil
	}
	if err := body.unpacker.open(a.Body, a.ContentLength, a.spaces.gzipReaders); errors.Is(err, io.EOF) && !a.endsWithConnection() {
		// The body was empty after all.
		return body, nil
	} else if err != nil {
		return body, err
	}
	body.source = &body.unpacker
	body.first, body.firstErr = body.next()
	return body, a.keepFirst(body)
}

func (a *answer) openPlain(body *answerBody, short bool) error {
	switch {
	case len(a.edits) == 0:
	case short:
		original := body.buffer()[:a.ContentLength]
		if _, err := io.ReadFull(a.Body, original); err != nil {
			return err
		}
		if body.first, body.firstErr = body.edit(len(original), io.EOF); !bytes.Equal(body.first, original) {
			weakenValidators(a.Header)
		}
		return a.keepFirst(body)
	case a.mayResize:
		delete(a.Header, "Content-Length")
		weakenValidators(a.Header)
	}
	return nil
}

// keepFirst follows the reading of a piece before the header is sent. If that was all of the body, the answer gets an exact length.
func (a *answer) keepFirst(body *answerBody) error {
	if body.readAhead = true; !errors.Is(body.firstErr, io.EOF) {
		return body.firstErr
	}
	a.Header["Content-Length"] = []string{strconv.Itoa(len(body.first))}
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
