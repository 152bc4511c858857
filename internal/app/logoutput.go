package app

import (
	"context"
	"io"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/logbuffer"
)

const (
	// logBufferSize is room for about 3,000 audit lines.
	logBufferSize = 1 << 20
	// defaultFlushTime applies to a program that ends before it has read its settings.
	defaultFlushTime = 5 * time.Second
	// minFlushTime lets out the last error of a shutdown that has used up its timeout. It may name unsaved grants.
	minFlushTime = 500 * time.Millisecond
)

// A LogOutput is a program's standard error behind a buffer, so that a reader that stalls cannot stop the program.
// It takes the log and the program's last error message. The program must call Flush before it exits.
type LogOutput struct {
	stderr io.Writer
	buffer *logbuffer.Buffer
	// blocking makes Write wait for the reader.
	blocking bool
	// flushTime is how long Flush may wait, counted from shutdownBegan.
	flushTime     time.Duration
	shutdownBegan atomic.Pointer[time.Time]
}

// NewLogOutput returns a LogOutput that writes to stderr. If stderr is a LogOutput already, it returns that one.
func NewLogOutput(stderr io.Writer) *LogOutput {
	if output, ok := stderr.(*LogOutput); ok {
		return output
	}
	return &LogOutput{stderr: stderr, buffer: logbuffer.New(stderr, logBufferSize), flushTime: defaultFlushTime}
}

// Write writes a message after the lines that are in the buffer. Like an audit line, it is among the last to be dropped.
func (o *LogOutput) Write(text []byte) (int, error) {
	if !o.blocking {
		return o.buffer.Audit().Write(text)
	}
	o.buffer.Flush(context.Background())
	return o.stderr.Write(text)
}

// Flush waits for the reader to take what is in the buffer, until shortly before PROXY_SHUTDOWN_TIMEOUT is over.
func (o *LogOutput) Flush() {
	o.beginShutdown()
	left := o.flushTime - time.Since(*o.shutdownBegan.Load())
	ctx, cancel := context.WithTimeout(context.Background(), max(left, minFlushTime))
	defer cancel()
	o.buffer.Flush(ctx)
}

// beginShutdown starts the time that Flush has. Only its first call counts.
func (o *LogOutput) beginShutdown() {
	now := time.Now()
	o.shutdownBegan.CompareAndSwap(nil, &now)
}
