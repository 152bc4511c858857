// Package logbuffer lets a program log without ever waiting for the reader of its log.
//
// Lines wait in a [Buffer], in order, until the reader takes them. When it is full, ordinary lines are dropped before
// audit lines, and old lines before new ones. An empty Buffer has no goroutine, no timer and no memory for lines.
package logbuffer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"
	"syscall"
	"time"
)

const (
	// reportInterval is the least time between two reports of dropped lines, while the reader is behind.
	reportInterval = time.Second
	// retryInterval is how long to wait for room in an output that is in non-blocking mode.
	retryInterval = 10 * time.Millisecond
)

// Dropped counts lines that did not reach the output.
type Dropped struct {
	Lines int
	// AuditLines is how many of them were audit lines.
	AuditLines int
}

func (d *Dropped) count(l line) {
	d.Lines++
	if l.audit {
		d.AuditLines++
	}
}

// A Buffer is an io.Writer that never blocks and never fails. Each call of Write is one line, which is written or
// dropped as a whole. A Buffer is safe for concurrent use.
type Buffer struct {
	// OnDrop, if set, is told of lines as soon as they are dropped, whether for lack of room or because the output has
	// failed. It must not block or log. Set it before the first Write.
	OnDrop func(lines int)
	// Report, if set, returns a line that says what has been dropped since the last report. The line is written once
	// the output takes lines again. Set it before the first Write.
	Report func(Dropped) []byte

	out io.Writer

	mu         sync.Mutex
	queue      queue
	unreported Dropped
	lastReport time.Time
	// drained is closed when the goroutine that writes to out has emptied the queue. It is nil while there is none.
	drained chan struct{}
}

// New returns a Buffer that writes to out. It holds up to limit bytes, besides the line that is being written.
func New(out io.Writer, limit int) *Buffer {
	return &Buffer{out: out, queue: queue{limit: limit}}
}

// Write adds an ordinary line.
func (b *Buffer) Write(text []byte) (int, error) {
	b.add(line{text: bytes.Clone(text)})
	return len(text), nil
}

// Audit returns a writer that adds audit lines to the Buffer.
func (b *Buffer) Audit() io.Writer { return auditWriter{buffer: b} }

type auditWriter struct{ buffer *Buffer }

func (w auditWriter) Write(text []byte) (int, error) {
	w.buffer.add(line{text: bytes.Clone(text), audit: true})
	return len(text), nil
}

// Flush waits until the Buffer is empty or ctx ends.
func (b *Buffer) Flush(ctx context.Context) {
	b.mu.Lock()
	drained := b.drained
	b.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-ctx.Done():
	}
}

func (b *Buffer) add(l line) {
	b.mu.Lock()
	defer b.mu.Unlock()
	dropped := b.queue.push(l)
	b.recordDropped(dropped)
	if b.drained == nil {
		b.drained = make(chan struct{})
		go b.drain()
	}
}

// recordDropped must be called with b.mu held.
func (b *Buffer) recordDropped(dropped Dropped) {
	if dropped.Lines == 0 {
		return
	}
	b.unreported.Lines += dropped.Lines
	b.unreported.AuditLines += dropped.AuditLines
	if b.OnDrop != nil {
		b.OnDrop(dropped.Lines)
	}
}

// drain writes lines until there are none. Each gets a write of its own, which a pipe does not mix with the output
// of another process.
func (b *Buffer) drain() {
	for {
		l, ok := b.next()
		if !ok {
			return
		}
		err := writeAll(b.out, l.text)
		if err != nil {
			b.recordFailed(l)
			continue
		}
		b.reportDropped()
	}
}

// next takes the oldest line. If there is none, it marks the Buffer as drained and returns false.
func (b *Buffer) next() (line, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queue.empty() {
		close(b.drained)
		b.drained = nil
		return line{}, false
	}
	return b.queue.pop(), true
}

func (b *Buffer) recordFailed(l line) {
	var dropped Dropped
	dropped.count(l)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.recordDropped(dropped)
}

// reportDropped writes a report, if one is due. If that fails, the next report covers the same lines.
func (b *Buffer) reportDropped() {
	b.mu.Lock()
	dropped := b.unreported
	due := dropped.Lines > 0 && (b.queue.empty() || time.Since(b.lastReport) >= reportInterval)
	b.mu.Unlock()
	if !due || b.Report == nil {
		return
	}
	err := writeAll(b.out, b.Report(dropped))
	if err != nil {
		return
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.unreported.Lines -= dropped.Lines
	b.unreported.AuditLines -= dropped.AuditLines
	b.lastReport = time.Now()
}

// writeAll writes text, and waits for room even if out is in non-blocking mode.
// Any process that shares a pipe can put it in that mode, as Node.js does.
func writeAll(out io.Writer, text []byte) error {
	for {
		n, err := out.Write(text)
		if !errors.Is(err, syscall.EAGAIN) {
			return err
		}
		text = text[n:]
		time.Sleep(retryInterval)
	}
}
