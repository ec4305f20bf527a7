package goengine

import (
	"errors"
	"math"
	"runtime"
	"sync"
	"time"
)

// Waking up costs far more than forwarding a packet. So a busy queue lets
// packets gather between reads, as a network card delays its interrupts.
const (
	gatherTime = 500 * time.Microsecond
	// A queue is busy once it is busyAfter packets ahead of one in each busyInterval.
	busyInterval = 100 * time.Microsecond
	busyAfter    = 64
)

const (
	// failurePause is the time between reads from an input that fails.
	failurePause = 10 * time.Millisecond
	// yieldAfter is how many turns in a row a queue takes before other goroutines get one.
	yieldAfter = 32
	never      = time.Duration(math.MaxInt64)
)

// reader is a socket, or one queue of a device.
type reader interface {
	descriptor() int
	// read fills the first n frames of a batch without waiting, and says whether it left packets behind.
	read(*batch) (n int, more bool, err error)
}

// input is a reader with what to do with its frames.
type input struct {
	reader
	handle func(*worker, *frame)
	id     int32
}

// queue is a goroutine that takes packets from its inputs, in turn, all the way
// out. The kernel brings a flow to the same queue each time, which keeps it in order.
type queue struct {
	*worker
	poller *poller
	batch  *batch
	// due holds the inputs to read in the next turn. The poller watches the others.
	due  []*input
	load bucket

	inputsMu sync.Mutex
	inputs   []*input
}

func newQueue(w *worker) (*queue, error) {
	p, err := newPoller()
	if err != nil {
		return nil, err
	}
	b, err := newBatch()
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return &queue{worker: w, poller: p, batch: b}, nil
}

func (q *queue) add(r reader, handle func(*worker, *frame)) error {
	q.inputsMu.Lock()
	defer q.inputsMu.Unlock()
	in := &input{r, handle, int32(len(q.inputs))}
	q.inputs = append(q.inputs, in)
	return q.poller.add(r.descriptor(), in.id)
}

// run returns once the poller is interrupted.
func (q *queue) run() {
	for pause, turns := never, 0; q.await(pause); {
		if pause = q.turn(); pause > 0 {
			turns = 0
		} else if turns++; turns%yieldAfter == 0 {
			runtime.Gosched()
		}
	}
}

func (q *queue) await(pause time.Duration) bool {
	events, err := q.poller.wait(pause)
	if err != nil {
		return false
	}
	q.inputsMu.Lock()
	defer q.inputsMu.Unlock()
	for _, event := range events {
		if event.Fd != timerID {
			q.due = append(q.due, q.inputs[event.Fd])
		}
	}
	return true
}

// turn serves each input that is due, and returns how long the next turn may wait.
func (q *queue) turn() time.Duration {
	pause, still := never, q.due[:0]
	for _, in := range q.due {
		if next := q.serve(in); next == never {
			q.poller.arm(in.descriptor(), in.id)
		} else {
			pause, still = min(pause, next), append(still, in)
		}
	}
	q.due = still
	return pause
}

// serve forwards one batch, and returns when to read again without being told of packets.
func (q *queue) serve(in *input) time.Duration {
	n, more, err := in.read(q.batch)
	if n > 0 {
		q.process(q.batch.frames[:n], in.handle)
	}
	switch busy := n > 0 && q.busyWith(n); {
	case err != nil:
		q.count(receiveErrors)
		return failurePause
	case more:
		return 0
	case busy:
		return gatherTime
	}
	return never
}

func (q *queue) busyWith(packets int) bool {
	const ahead = busyAfter * busyInterval
	q.load.charge(q.now, time.Duration(packets)*busyInterval)
	q.load.paidAt = min(q.load.paidAt, q.now+2*ahead) // So that it soon notices a lull.
	return !q.load.admits(q.now, ahead)
}

func (q *queue) close() error { return errors.Join(q.poller.close(), q.batch.free()) }
