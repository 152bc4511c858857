package forwarder

import (
	"errors"
	"io"
	"net/http"
	"sync"

	"golang.org/x/sync/semaphore"
)

// A long response takes fewer system calls with a large buffer. Only a few have one at a time, because any number of
// clients may leave their responses unread.
type (
	smallBuffer [16 << 10]byte
	largeBuffer [128 << 10]byte
)

var (
	smallBuffers = sync.Pool{New: func() any { return new(smallBuffer) }}
	largeBuffers = sync.Pool{New: func() any { return new(largeBuffer) }}
	largeInUse   = semaphore.NewWeighted(8)
)

// relay passes on each piece of body as it comes.
func relay(w http.ResponseWriter, body io.Reader, onProgress func()) error {
	small := smallBuffers.Get().(*smallBuffer)
	defer smallBuffers.Put(small)
	piece := small[:]
	for {
		onProgress()
		n, readErr := body.Read(piece)
		_, writeErr := w.Write(piece[:n])
		if writeErr == nil && errors.Is(readErr, io.EOF) {
			return nil
		}
		// Flushing only hurries the piece along. A failure shows in the next write.
		_ = http.NewResponseController(w).Flush()
		if writeErr != nil || readErr != nil {
			return errors.Join(readErr, writeErr)
		}

		if n < len(small) || len(piece) > len(small) {
			continue
		}
		allowed := largeInUse.TryAcquire(1)
		if allowed {
			large := largeBuffers.Get().(*largeBuffer)
			// This runs at most once in the loop.
			defer largeInUse.Release(1)
			defer largeBuffers.Put(large)
			piece = large[:]
		}
	}
}
