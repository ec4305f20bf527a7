// Package load repeats procedures and sends numbered packets, at a rate or as
// fast as they are answered, and keeps the score. It knows no protocol.
package load

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrNoAnswer is what a procedure returns when its peer stayed silent.
var ErrNoAnswer = errors.New("no answer")

const (
	// procedureTime bounds one procedure.
	procedureTime = 10 * time.Second
	// maxCauses bounds the distinct failures that are told apart.
	maxCauses = 64
)

// Plan says how often a procedure is run.
type Plan struct {
	Count int
	// InFlight is how many may run at once.
	InFlight int
	// Rate is how many start each second. With 0, each starts when another has ended.
	Rate float64
	// OnEnd, if set, is called as each ends.
	OnEnd func()
}

// Result is how a run went.
type Result struct {
	Started   int `json:"started"`
	Succeeded int `json:"succeeded"`
	// Failures counts the rest, by the text of their errors.
	Failures map[string]int `json:"failures"`
	Seconds  float64        `json:"seconds"`
	// Offering is how long it took to start them all.
	Offering time.Duration `json:"-"`
	// PerSecond and Latency are of those that succeeded.
	PerSecond float64 `json:"per_second"`
	Latency   Latency `json:"latency_ms"`
}

// Failed counts the procedures that did not succeed.
func (r Result) Failed() int { return r.Started - r.Succeeded }

// Run runs a procedure for each number below the plan's count. It starts no more once the context
// ends, or once the peer has been silent for the whole of one procedure. Those under way
// always finish, so that the caller knows what it has to undo.
func Run(ctx context.Context, plan Plan, procedure func(ctx context.Context, i int) error) Result {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	s := score{failures: map[string]int{}}
	numbers := make(chan int)
	work := func(first int) {
		for i, more := first, true; more; i, more = <-numbers {
			started := time.Now()
			bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), procedureTime)
			err := procedure(bounded, i)
			cancel()
			if silent := s.add(started, err); silent {
				giveUp()
			}
			if plan.OnEnd != nil {
				plan.OnEnd()
			}
		}
	}

	var workers sync.WaitGroup
	start, hired := time.Now(), 0
	for i := range pace(ctx, plan.Count, plan.Rate) {
		select {
		case numbers <- i:
			continue
		default:
		}
		if hired < plan.InFlight {
			hired++
			workers.Go(func() { work(i) })
			continue
		}
		select {
		case numbers <- i:
		case <-ctx.Done():
		}
	}
	offering := time.Since(start)
	close(numbers)
	workers.Wait()
	return s.result(offering, time.Since(start))
}

// pace yields the numbers below count, each at its time, until the context ends. It catches up after a delay.
func pace(ctx context.Context, count int, rate float64) func(yield func(int) bool) {
	return func(yield func(int) bool) {
		start := time.Now()
		for i := range count {
			if rate > 0 {
				Sleep(ctx, time.Duration(float64(i)/rate*float64(time.Second))-time.Since(start))
			}
			if ctx.Err() != nil || !yield(i) {
				return
			}
		}
	}
}

// Sleep returns early if the context ends.
func Sleep(ctx context.Context, d time.Duration) {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
}

type score struct {
	mu         sync.Mutex
	ended      int
	lastAnswer time.Time
	successes  histogram
	failures   map[string]int
}

// add reports whether nothing at all has been answered since the procedure started.
func (s *score) add(started time.Time, err error) (silent bool) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended++
	if err == nil {
		s.successes.add(now.Sub(started))
	} else if cause := err.Error(); len(s.failures) < maxCauses || s.failures[cause] > 0 {
		s.failures[cause]++
	} else {
		s.failures["other"]++
	}
	if !errors.Is(err, ErrNoAnswer) {
		s.lastAnswer = now
	}
	return s.lastAnswer.Before(started)
}

func (s *score) result(offering, elapsed time.Duration) Result {
	return Result{
		Started: s.ended, Succeeded: s.successes.total, Failures: s.failures, Offering: offering,
		Seconds: elapsed.Seconds(), PerSecond: float64(s.successes.total) / max(elapsed, 1).Seconds(), Latency: s.successes.latency(),
	}
}
