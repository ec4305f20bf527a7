package load

import (
	"math"
	"time"
)

// Each bucket is 1% wider than the one before, from a nanosecond to over two minutes.
const (
	bucketGrowth = 1.01
	buckets      = 2600
)

type histogram struct {
	counts  [buckets]int
	total   int
	longest time.Duration
}

func (h *histogram) add(d time.Duration) {
	bucket := math.Log(float64(max(d, 1))) / math.Log(bucketGrowth)
	h.counts[min(int(math.Ceil(bucket)), buckets-1)]++
	h.total++
	h.longest = max(h.longest, d)
}

// quantile is at most 1% too high.
func (h *histogram) quantile(q float64) time.Duration {
	rank := int(math.Ceil(q * float64(h.total)))
	for bucket, count := range h.counts[:buckets-1] {
		if rank -= count; rank <= 0 {
			return min(time.Duration(math.Pow(bucketGrowth, float64(bucket))), h.longest)
		}
	}
	return h.longest
}

// Latency is a distribution, in milliseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99.9"`
	Max  float64 `json:"max"`
}

func (h *histogram) latency() Latency {
	at := func(q float64) float64 { return float64(h.quantile(q).Microseconds()) / 1000 }
	return Latency{P50: at(0.5), P90: at(0.9), P99: at(0.99), P999: at(0.999), Max: at(1)}
}
