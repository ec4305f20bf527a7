package workers

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// The bubble fails the test if a goroutine outlives Close.
func TestAPoolKeepsItsLimitAndEndsWithClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 2 * maxIdle
		pool := Pool{Limit: limit}
		var finished atomic.Int32
		job := func() { time.Sleep(time.Second); finished.Add(1) }
		for round := range 2 {
			time.Sleep(2 * time.Second)
			for i := range limit + 1 {
				if started := pool.TryGo(job); started != (i < limit) {
					t.Fatalf("round %d, job %d: started is %v", round, i, started)
				}
			}
		}
		if pool.Close(); finished.Load() != 2*limit || pool.TryGo(job) {
			t.Errorf("%d jobs had finished at Close, or it took another", finished.Load())
		}
	})
}
