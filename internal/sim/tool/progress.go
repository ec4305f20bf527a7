package tool

import (
	"context"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"github.com/anchorgate/anchorgate/internal/sim/load"
)

const (
	redraw    = 100 * time.Millisecond
	clearLine = "\r\x1b[K"
)

// progress keeps one line of a terminal up to date. Anywhere else it prints nothing.
type progress struct{ to io.Writer }

func newProgress(to io.Writer) progress {
	if file, is := to.(*os.File); is && term.IsTerminal(int(file.Fd())) {
		return progress{to}
	}
	return progress{io.Discard}
}

func (p progress) show(line func(elapsed time.Duration) string) (finish func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var drawer sync.WaitGroup
	drawer.Go(func() {
		for start := time.Now(); ctx.Err() == nil; load.Sleep(ctx, redraw) {
			_, _ = io.WriteString(p.to, clearLine+line(time.Since(start)))
		}
		_, _ = io.WriteString(p.to, clearLine)
	})
	return func() { cancel(); drawer.Wait() }
}

func (p progress) start(name string, count int) (advance, finish func()) {
	var done atomic.Int64
	return func() { done.Add(1) }, p.show(func(elapsed time.Duration) string {
		return fmt.Sprintf("%s: %d of %d, %.0f a second", name, done.Load(), count, float64(done.Load())/max(elapsed, redraw).Seconds())
	})
}

func (p progress) wait(ctx context.Context, name string, d time.Duration) {
	defer p.show(func(elapsed time.Duration) string { return fmt.Sprintf("%s: %.1f s of %s", name, elapsed.Seconds(), d) })()
	load.Sleep(ctx, d)
}
