package app

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"slices"
	"time"

	"harvest-proxy/internal/base/logbuffer"
	"harvest-proxy/internal/settings"
)

// auditMessages are the messages of the lines that are dropped last. All but one say who has changed what.
var auditMessages = []string{
	"write",
	"grant changed",
	"connect link made",
	"signed in to the console",
	"user reconnected as someone else",
	// This is a server's last line. It names the users whose grants are unsaved.
	"stopped",
}

// openLog sets c.Log to a logger that never blocks.
func (c *core) openLog() {
	s := c.Settings
	// A tenth of the timeout is left, so that the process has ended before all of it is over.
	c.logOutput.flushTime = s.DrainDelay + s.ShutdownTimeout - s.ShutdownTimeout/10

	buffer := c.logOutput.buffer
	buffer.OnDrop = func(lines int) { c.metrics.LogLinesDropped.Add(float64(lines)) }
	buffer.Report = func(dropped logbuffer.Dropped) []byte { return droppedLinesReport(s, dropped) }
	c.Log = slog.New(auditRouter{ordinary: newLogHandler(s, buffer), audit: newLogHandler(s, buffer.Audit())})
}

// WaitForLogReader makes c.Log and the last error message wait for their reader, so that a command that logs as fast
// as an import loses no line. Call it before the App is used. The token store's own lines still never wait, since it
// logs while it holds leases and unsaved tokens.
func (c *core) WaitForLogReader() {
	c.logOutput.blocking = true
	c.Log = slog.New(newLogHandler(c.Settings, c.logOutput))
}

// ShutdownBeginsAfter says that the end of ctx begins the shutdown, whose timeout also covers flushing the log.
func (c *core) ShutdownBeginsAfter(ctx context.Context) {
	context.AfterFunc(ctx, c.logOutput.beginShutdown)
}

// FlushLog calls [LogOutput.Flush], for a caller that is about to end the process itself.
func (c *core) FlushLog() { c.logOutput.Flush() }

func newLogHandler(s *settings.Settings, w io.Writer) slog.Handler {
	options := &slog.HandlerOptions{Level: s.LogLevel}
	if s.LogFormat == "text" {
		return slog.NewTextHandler(w, options)
	}
	return slog.NewJSONHandler(w, options)
}

// droppedLinesReport returns the line that says how many lines are missing. It is written at every LOG_LEVEL.
func droppedLinesReport(s *settings.Settings, dropped logbuffer.Dropped) []byte {
	record := slog.NewRecord(time.Now(), slog.LevelError, "log lines were dropped", 0)
	record.AddAttrs(slog.Int("lines", dropped.Lines), slog.Int("audit_lines", dropped.AuditLines))
	var line bytes.Buffer
	// Writing to a bytes.Buffer cannot fail.
	_ = newLogHandler(s, &line).Handle(context.Background(), record)
	return line.Bytes()
}

// An auditRouter is a slog.Handler that gives audit lines to one handler, and all other lines to another.
type auditRouter struct {
	ordinary slog.Handler
	audit    slog.Handler
}

func (r auditRouter) Enabled(ctx context.Context, level slog.Level) bool {
	return r.ordinary.Enabled(ctx, level)
}

func (r auditRouter) Handle(ctx context.Context, record slog.Record) error {
	if slices.Contains(auditMessages, record.Message) {
		return r.audit.Handle(ctx, record)
	}
	return r.ordinary.Handle(ctx, record)
}

func (r auditRouter) WithAttrs(attrs []slog.Attr) slog.Handler {
	// A handler owns the slice that it is given.
	return auditRouter{ordinary: r.ordinary.WithAttrs(slices.Clone(attrs)), audit: r.audit.WithAttrs(attrs)}
}

func (r auditRouter) WithGroup(name string) slog.Handler {
	return auditRouter{ordinary: r.ordinary.WithGroup(name), audit: r.audit.WithGroup(name)}
}
