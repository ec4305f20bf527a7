// Package workers bounds the goroutines that serve requests, and reuses them:
// growing a new goroutine's stack costs as much as a small request.
package workers

import "sync"

// maxIdle is how many goroutines wait for more work; the rest exit.
const maxIdle = 256

// Pool runs jobs concurrently. The zero value has no limit.
type Pool struct {
	// Limit is how many jobs may run at once. Set it before the first.
	Limit int

	mu      sync.Mutex
	busy    int
	idle    []chan func() // the last has the warmest stack
	closed  bool
	running sync.WaitGroup
}

// TryGo starts a job, unless the pool is at its limit or closed. It never waits.
func (p *Pool) TryGo(job func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || p.Limit > 0 && p.busy >= p.Limit {
		return false
	}
	p.busy++
	if last := len(p.idle) - 1; last >= 0 {
		p.idle[last] <- job
		p.idle = p.idle[:last]
	} else {
		p.running.Go(func() { p.work(job) })
	}
	return true
}

func (p *Pool) work(job func()) {
	for next := make(chan func(), 1); job != nil; job = <-next {
		job()
		if !p.rest(next) {
			return
		}
	}
}

func (p *Pool) rest(next chan func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy--
	if p.closed || len(p.idle) >= maxIdle {
		return false
	}
	p.idle = append(p.idle, next)
	return true
}

// Close waits for the jobs that run, and ends every goroutine.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	for _, next := range p.idle {
		close(next)
	}
	p.idle = nil
	p.mu.Unlock()
	p.running.Wait()
}
