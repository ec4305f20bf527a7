package ike

import (
	"errors"
	"slices"
)

// The limits of a message that arrives in fragments.
const (
	MaxMessageLen = 32 << 10
	MaxFragments  = 256
)

// The outcomes of a fragment that does not complete its message.
var (
	ErrIncomplete = errors.New("ike: more fragments are needed")
	ErrTooLarge   = errors.New("ike: message is too large")
)

// protect makes the packets of a message: one, unless it must be fragmented (RFC 7383 2.5).
func (sa *SA) protect(header Header, body Body) [][]byte {
	first, chain := body.chain()
	capacity := sa.Suite.capacity(sa.FragmentSize)
	if sa.FragmentSize == 0 || len(chain) <= capacity {
		return [][]byte{sa.Suite.seal(sa.Outbound, header, piece{first: first, plain: chain})}
	}
	var packets [][]byte
	p := piece{first: first, total: uint16((len(chain) + capacity - 1) / capacity)}
	for p.plain = range slices.Chunk(chain, capacity) {
		p.number++
		packets = append(packets, sa.Suite.seal(sa.Outbound, header, p))
		p.first = payloadNone
	}
	return packets
}

// reassembly collects the authentic fragments of one message, in any order (RFC 7383 2.6).
type reassembly struct {
	first  payloadType
	total  uint16
	size   int
	pieces map[uint16][]byte
}

// add gives the whole message once it is there.
func (r *reassembly) add(p piece) (piece, error) {
	if p.total == 0 {
		*r = reassembly{}
		return p, nil
	}
	if p.total > MaxFragments {
		return piece{}, ErrTooLarge
	}
	if p.total > r.total { // the sender has started again with smaller fragments
		*r = reassembly{total: p.total, pieces: map[uint16][]byte{}}
	}
	if _, repeated := r.pieces[p.number]; repeated || p.total < r.total {
		return piece{}, ErrIncomplete
	}
	if r.size += len(p.plain); r.size > MaxMessageLen {
		*r = reassembly{}
		return piece{}, ErrTooLarge
	}
	r.pieces[p.number] = p.plain
	if p.number == 1 {
		r.first = p.first
	}
	if len(r.pieces) < int(r.total) {
		return piece{}, ErrIncomplete
	}
	whole := piece{first: r.first, plain: make([]byte, 0, r.size)}
	for number := range r.total {
		whole.plain = append(whole.plain, r.pieces[number+1]...)
	}
	*r = reassembly{}
	return whole, nil
}
