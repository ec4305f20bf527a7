package gtpv2

import (
	"hash/maphash"
	"maps"
	"net/netip"
	"sync"
)

// Replies remembers what one socket answered, so that a retransmitted request
// is not served twice (7.6). It is safe for concurrent use.
//
// Replies are kept in two generations. Age drops the older, and so does a
// full newer one, which bounds the memory.
type Replies struct {
	generation int
	seed       maphash.Seed

	mu           sync.Mutex
	serving      map[Fingerprint]struct{}
	newer, older map[Fingerprint][]byte
}

// Fingerprint is shared by a request and its copies. It covers the whole
// content, because busy peers reuse sequence numbers.
type Fingerprint struct {
	from    netip.AddrPort
	content uint64
}

// NewReplies makes a cache that holds at most limit replies.
func NewReplies(limit int) *Replies {
	return &Replies{
		generation: limit / 2, seed: maphash.MakeSeed(),
		serving: map[Fingerprint]struct{}{}, newer: map[Fingerprint][]byte{},
	}
}

// Begin notes a request. If it is the first copy, the caller must call Finish.
// Otherwise the reply is the one to repeat, or nil while the first is being served.
func (r *Replies) Begin(from netip.AddrPort, datagram []byte) (request Fingerprint, reply []byte, first bool) {
	request = Fingerprint{from: from, content: maphash.Bytes(r.seed, datagram)}
	r.mu.Lock()
	defer r.mu.Unlock()
	if reply = r.newer[request]; reply == nil {
		reply = r.older[request]
	}
	if _, serving := r.serving[request]; serving || reply != nil {
		return request, reply, false
	}
	r.serving[request] = struct{}{}
	return request, nil, true
}

// Finish stores a request's reply. After nil, the next copy counts as the first.
func (r *Replies) Finish(request Fingerprint, reply []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.serving, request)
	if reply == nil {
		return
	}
	if len(r.newer) >= r.generation {
		r.age()
	}
	r.newer[request] = reply
}

// Age drops the replies stored before the previous call.
func (r *Replies) Age() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.age()
}

func (r *Replies) age() { r.older, r.newer = r.newer, map[Fingerprint][]byte{} }

// Forget drops the replies to a peer that restarted, which may now repeat its old requests as new ones.
func (r *Replies) Forget(peer netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	toPeer := func(request Fingerprint, _ []byte) bool { return request.from.Addr() == peer }
	maps.DeleteFunc(r.newer, toPeer)
	maps.DeleteFunc(r.older, toPeer)
}
