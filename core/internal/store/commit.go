package store

import (
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// flushInterval spaces the flushes while several callers commit at once. A flush
// costs far more CPU than a write, and callers that are woken together go on to
// share their other system calls too. A lone caller never waits for it.
const flushInterval = 5 * time.Millisecond

// group is the commits that share a flush.
type group struct {
	batch   *pebble.Batch
	members int
	err     error
	done    chan struct{}
}

type groups struct {
	mu   sync.Mutex
	open *group // nil unless one is waiting for its turn

	turn      sync.Mutex // held by the group that flushes
	nextFlush time.Time
}

// Commit writes all entries or none, and returns once they are on disk.
func (s *Store) Commit(entries ...Entry) error {
	g, leads := s.join(entries)
	if leads {
		s.flush(g)
	}
	<-g.done
	return g.err
}

func (s *Store) join(entries []Entry) (g *group, leads bool) {
	s.groups.mu.Lock()
	defer s.groups.mu.Unlock()
	if s.groups.open == nil {
		s.groups.open = &group{batch: s.db.NewBatch(), done: make(chan struct{})}
	}
	g = s.groups.open
	for _, entry := range entries {
		// Only an indexed batch can fail these.
		if len(entry.Value) == 0 {
			_ = g.batch.Delete([]byte(entry.Key), nil)
		} else {
			_ = g.batch.Set([]byte(entry.Key), entry.Value, nil)
		}
	}
	g.members++
	return g, g.members == 1
}

func (s *Store) flush(g *group) {
	s.groups.turn.Lock()
	defer s.groups.turn.Unlock()
	time.Sleep(time.Until(s.groups.nextFlush))

	s.groups.mu.Lock()
	s.groups.open = nil
	s.groups.mu.Unlock()
	if g.members > 1 {
		s.groups.nextFlush = time.Now().Add(flushInterval)
	}
	g.err = g.batch.Commit(pebble.Sync)
	_ = g.batch.Close() // it only returns the batch to a pool
	close(g.done)
}
