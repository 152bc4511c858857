package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// A kept answer is in memory as Harvest sent it, so that each of several callers can
// read it at its own pace and with its own links. Only holders changes.
type kept struct {
	// head has no body, and no edits.
	head answer
	body net.Buffers
	// whole is false if there was no room for all of the body.
	whole bool
	// sent is when Harvest was asked.
	sent time.Time

	// size is given back to room when the last holder lets go.
	size    int64
	room    *semaphore.Weighted
	holders atomic.Int64
}

// A keeper reads answers into memory, within a budget.
type keeper struct {
	room    *semaphore.Weighted
	largest int64
}

func newKeeper(l limits) keeper { return keeper{semaphore.NewWeighted(l.keptAnswers), l.keptAnswer} }

// keep reads as much of a as there is room for. Whatever the error, the result has one holder.
func (kp keeper) keep(a *answer, sent time.Time) (*kept, error) {
	k := &kept{sent: sent, room: kp.room, head: answer{bodiless: a.bodiless, mask: a.mask, newMaskEdit: a.newMaskEdit, spaces: leanSpaces}}
	// The rest of a Response leads to its request, and so to the token.
	k.head.Response = &http.Response{
		StatusCode: a.StatusCode, ProtoMajor: a.ProtoMajor, Header: a.Header, ContentLength: a.ContentLength, TransferEncoding: a.TransferEncoding,
	}
	k.holders.Store(1)
	// The byte beyond the length is where the body's end shows.
	for size, extra := max(a.ContentLength+1, 1<<10), headSize(a.Header); k.size+size+extra <= kp.largest; size, extra = min(2*size, 128<<10), 0 {
		if !k.room.TryAcquire(size + extra) {
			break
		}
		k.size += size + extra
		chunk, err := fill(make([]byte, size), a.Body)
		if k.body = append(k.body, chunk); errors.Is(err, io.EOF) {
			k.whole = true
			break
		} else if err != nil {
			return k, err
		}
	}
	return k, nil
}

// headSize is about what it takes to keep all of an answer but its body.
func headSize(h http.Header) int64 {
	size := 1 << 10
	for name, values := range h {
		for _, value := range values {
			size += 64 + len(name) + len(value)
		}
	}
	return int64(size)
}

// fill is io.ReadFull, except that it tells a body's end from its breaking off.
func fill(chunk []byte, body io.Reader) (_ []byte, err error) {
	filled := 0
	for filled < len(chunk) && err == nil {
		var n int
		n, err = body.Read(chunk[filled:])
		filled += n
	}
	return chunk[:filled], err
}

// hold adds a holder. It reports false if the last one has gone, as it does when all its callers hang up.
func (k *kept) hold() bool {
	for n := k.holders.Load(); n > 0; n = k.holders.Load() {
		if k.holders.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func (k *kept) release() {
	if k.holders.Add(-1) == 0 {
		k.room.Release(k.size)
	}
}

// answer returns r's own copy of a whole answer.
func (k *kept) answer(r *request) *answer {
	a, res, body := k.head, *k.head.Response, slices.Clone(k.body)
	res.Header, res.Body = res.Header.Clone(), io.NopCloser(&body)
	if a.Response, a.acceptsGzip, a.kept = &res, r.acceptsGzip, k; a.newMaskEdit != nil {
		a.addEdit(a.newMaskEdit())
	}
	return &a
}

// putBack makes a, from which k was read, start at its first byte again.
func (k *kept) putBack(a *answer) {
	start := slices.Clone(k.body)
	a.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(&start, a.Body), a.Body}
}
