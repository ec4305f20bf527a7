package core

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/config"
)

const (
	logDelay = 20 * time.Millisecond
	logBatch = 32 << 10
)

func newLog(output *logBuffer, settings config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.Level}
	if settings.Format == "json" {
		return slog.New(urgentErrors{slog.NewJSONHandler(output, options), output})
	}
	return slog.New(urgentErrors{slog.NewTextHandler(output, options), output})
}

// logBuffer gathers the lines of a burst into one write, which would otherwise
// be a large part of an attach. A line that follows a pause is written at once.
type logBuffer struct {
	to io.Writer

	mu        sync.Mutex
	lines     []byte
	lastWrite time.Time
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lines = append(b.lines, line...)
	switch {
	case len(b.lines) >= logBatch || time.Since(b.lastWrite) >= logDelay:
		b.write()
	case len(b.lines) == len(line):
		time.AfterFunc(logDelay, b.flush)
	}
	return len(line), nil
}

func (b *logBuffer) flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.write()
}

func (b *logBuffer) write() {
	if len(b.lines) > 0 {
		_, _ = b.to.Write(b.lines) // there is nowhere left to report it
		b.lines, b.lastWrite = b.lines[:0], time.Now()
	}
}

// urgentErrors does not let an error wait in the buffer: it may be the process's last word.
type urgentErrors struct {
	slog.Handler
	output *logBuffer
}

func (h urgentErrors) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelError {
		defer h.output.flush()
	}
	return h.Handler.Handle(ctx, record)
}

func (h urgentErrors) WithAttrs(attributes []slog.Attr) slog.Handler {
	return urgentErrors{h.Handler.WithAttrs(attributes), h.output}
}
