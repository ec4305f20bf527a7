package load

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	// MinPayload holds a stream's tag, a packet's number and the time at which it was sent.
	MinPayload = 16
	// MaxPackets is the length of the longest stream.
	MaxPackets = 1 << 30
	// lateness is how long the last packets are waited for before they count as lost.
	lateness = 2 * time.Second
)

// Stream is numbered payloads, sent at a steady rate and counted where they arrive.
type Stream struct {
	// tag tells its payloads from any others.
	tag   uint32
	epoch time.Time

	mu         sync.Mutex
	sent       int
	sending    time.Duration
	arrived    []uint64 // a bit for each number
	duplicated int
	delays     histogram
}

// NewStream makes a stream, which can be run once.
func NewStream() *Stream { return &Stream{tag: rand.Uint32(), epoch: time.Now()} }

// Run sends count payloads, or fewer if the context ends. A payload is valid only during the call.
// One that cannot be sent shows as lost.
func (s *Stream) Run(ctx context.Context, count int, rate float64, size int, send func(i int, payload []byte)) {
	payload, start := make([]byte, max(size, MinPayload)), time.Now()
	binary.BigEndian.PutUint32(payload, s.tag)
	for i := range pace(ctx, min(count, MaxPackets), rate) {
		s.mu.Lock()
		if s.sent++; i%64 == 0 {
			s.arrived = append(s.arrived, 0)
		}
		s.sending = time.Since(start) + time.Duration(float64(time.Second)/rate)
		s.mu.Unlock()
		binary.BigEndian.PutUint32(payload[4:], uint32(i))
		binary.BigEndian.PutUint64(payload[8:], uint64(time.Since(s.epoch)))
		send(i, payload)
	}
}

// Arrive counts a payload, unless it is not this stream's.
func (s *Stream) Arrive(payload []byte) {
	if len(payload) < MinPayload || binary.BigEndian.Uint32(payload) != s.tag {
		return
	}
	i := uint64(binary.BigEndian.Uint32(payload[4:]))
	delay := time.Since(s.epoch) - time.Duration(binary.BigEndian.Uint64(payload[8:]))
	s.mu.Lock()
	defer s.mu.Unlock()
	switch bit := uint64(1) << (i % 64); {
	case i >= uint64(s.sent):
	case s.arrived[i/64]&bit != 0:
		s.duplicated++
	default:
		s.arrived[i/64] |= bit
		s.delays.add(delay)
	}
}

// Tally is what became of a stream.
type Tally struct {
	Sent       int     `json:"sent"`
	Delivered  int     `json:"delivered"`
	Lost       int     `json:"lost"`
	Duplicated int     `json:"duplicated"`
	Seconds    float64 `json:"seconds"`
	// PerSecond and Latency are of those delivered.
	PerSecond float64 `json:"per_second"`
	Latency   Latency `json:"latency_ms"`
}

// Tally waits a little for what is still on its way. Call it after Run.
func (s *Stream) Tally() Tally {
	const poll = 20 * time.Millisecond
	for deadline := time.Now().Add(lateness); ; {
		time.Sleep(poll) // at least once, for a copy of the last packet
		if t := s.tally(); t.Lost == 0 || time.Now().After(deadline) {
			return t
		}
	}
}

func (s *Stream) tally() Tally {
	s.mu.Lock()
	defer s.mu.Unlock()
	delivered := s.delays.total
	return Tally{
		Sent: s.sent, Delivered: delivered, Lost: s.sent - delivered, Duplicated: s.duplicated,
		Seconds: s.sending.Seconds(), PerSecond: float64(delivered) / max(s.sending, 1).Seconds(), Latency: s.delays.latency(),
	}
}
