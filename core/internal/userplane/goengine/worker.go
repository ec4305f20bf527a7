package goengine

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

const (
	// queueLen is how many packets a worker gathers before it must send.
	queueLen = 128
	// A link that fails this often in a row is given a pause before each further try.
	failuresBeforePause = 16
	failurePause        = 10 * time.Millisecond
)

// link is a socket or a device.
type link interface {
	// batchSize is how many frames receive needs.
	batchSize() int
	// receive waits for packets and puts them at headroom in the first n
	// frames. Only the link's worker calls it.
	receive(frames []frame) (n int, err error)
	// send sends up to queueLen frames in order and without waiting, and says how many it lost.
	send(frames []frame) (lost int)
	io.Closer
}

// worker takes packets from one link to others. A flow stays with one worker, which keeps it in order.
type worker struct {
	engine   *engine
	counters [counterCount]atomic.Uint64
	// mu is held from the arrival of a batch until it has left.
	mu sync.Mutex
	// now is when the batch arrived.
	now time.Duration
	// queue holds the frames to send, and via the link of each.
	queue []frame
	via   []link
	// spare is memory for fragments, which is free again after a flush.
	spare     []byte
	spareUsed int
	// strangers limits the events that anyone can cause.
	strangers bucket
}

func newWorker(e *engine) *worker {
	return &worker{engine: e, queue: make([]frame, 0, queueLen), via: make([]link, 0, queueLen)}
}

func (w *worker) run(l link, in *batch, handle func(*worker, *frame)) {
	for failures := 0; ; {
		n, err := l.receive(in.frames)
		w.process(in.frames[:n], handle)
		switch {
		case err == nil:
			failures = 0
		case errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrClosed):
			return
		default:
			w.count(receiveErrors)
			if failures++; n == 0 && failures > failuresBeforePause {
				time.Sleep(failurePause)
			}
		}
	}
}

func (w *worker) process(frames []frame, handle func(*worker, *frame)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.now = w.engine.now()
	for i := range frames {
		handle(w, &frames[i])
	}
	w.flush()
}

func (w *worker) awaitBatch() {
	w.mu.Lock()
	defer w.mu.Unlock()
}

func (w *worker) count(c counter) { w.counters[c].Add(1) }

func (w *worker) report(event userplane.Event) {
	if onEvent := w.engine.options.OnEvent; onEvent != nil {
		onEvent(event)
	}
}

// enqueue has a frame sent at the next flush. Its memory must stay as it is until then.
func (w *worker) enqueue(l link, f *frame) {
	w.queue, w.via = append(w.queue, *f), append(w.via, l)
	if len(w.queue) == queueLen {
		w.flush()
	}
}

// flush sends the queue in order, each run of frames for one link in one call.
func (w *worker) flush() {
	for start, end := 0, 0; start < len(w.queue); start = end {
		for end < len(w.queue) && w.via[end] == w.via[start] {
			end++
		}
		if lost := w.via[start].send(w.queue[start:end]); lost > 0 {
			w.counters[droppedSendFailed].Add(uint64(lost))
		}
	}
	w.queue, w.via, w.spareUsed = w.queue[:0], w.via[:0], 0
}

// spareFrame returns an empty frame with room for linkMTU bytes, to be enqueued before the next is taken.
func (w *worker) spareFrame() frame {
	const size, frames = headroom + linkMTU + tailroom, 32
	if w.spare == nil {
		w.spare = make([]byte, frames*size)
	}
	if w.spareUsed == len(w.spare) {
		w.flush()
	}
	w.spareUsed += size
	return frame{buffer: w.spare[w.spareUsed-size : w.spareUsed : w.spareUsed], start: headroom, end: headroom}
}
