package session

import (
	"context"
	"sync"

	"github.com/anchorgate/anchorgate/sdk/pb"
)

// maxWaiting keeps one subscriber's flood from using up the calls of all.
const maxWaiting = 64

// turns lets one caller at a time go ahead for each key, first come first served.
// It holds nothing for a key that nobody waits on.
type turns struct {
	mu     sync.Mutex
	queues map[string]*queue
}

type queue struct {
	turn    chan struct{}
	callers int
}

// take waits for the key's turn. Call done to give it up.
func (t *turns) take(ctx context.Context, key string) (done func(), err error) {
	q, admitted := t.join(key)
	if !admitted {
		return nil, pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "more than %d procedures wait for one subscriber", maxWaiting)
	}
	select {
	case q.turn <- struct{}{}:
		return func() { <-q.turn; t.leave(key, q) }, nil
	case <-ctx.Done():
		t.leave(key, q)
		return nil, ctx.Err()
	}
}

func (t *turns) join(key string) (*queue, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[string]*queue{}
	}
	q := t.queues[key]
	if q == nil {
		q = &queue{turn: make(chan struct{}, 1)}
		t.queues[key] = q
	}
	if q.callers > maxWaiting {
		return nil, false
	}
	q.callers++
	return q, true
}

func (t *turns) leave(key string, q *queue) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if q.callers--; q.callers == 0 {
		delete(t.queues, key)
	}
}
