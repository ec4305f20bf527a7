package gtpv2

import (
	"hash/maphash"
	"net/netip"
	"sync"
)

// Replies remembers what one socket answered, so that a retransmitted request
// is not served twice (7.6). It is safe for concurrent use.
//
// Replies are kept in two generations. Age drops the older, and so does a
// full newer one, which bounds the memory.
type Replies struct {
	limit int
	seed  maphash.Seed

	mu           sync.Mutex
	serving      map[Fingerprint]struct{}
	newer, older generation
	added        int // to newer
}

type generation map[netip.Addr]map[uint64][]byte

// Fingerprint is shared by a request and its copies. It covers the source port
// and the whole content, because busy peers reuse sequence numbers.
type Fingerprint struct {
	peer netip.Addr
	hash uint64
}

// NewReplies makes a cache that holds at most limit replies.
func NewReplies(limit int) *Replies {
	return &Replies{limit: limit, seed: maphash.MakeSeed(), serving: map[Fingerprint]struct{}{}, newer: generation{}}
}

// Begin notes a request. If it is the first copy, the caller must call Finish.
// Otherwise the reply is the one to repeat, or nil while the first is being served.
func (r *Replies) Begin(from netip.AddrPort, datagram []byte) (request Fingerprint, reply []byte, first bool) {
	request = Fingerprint{peer: from.Addr(), hash: maphash.Bytes(r.seed, datagram) + uint64(from.Port())}
	r.mu.Lock()
	defer r.mu.Unlock()
	if reply = r.newer[request.peer][request.hash]; reply == nil {
		reply = r.older[request.peer][request.hash]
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
	if r.added >= r.limit/2 {
		r.age()
	}
	if r.newer[request.peer] == nil {
		r.newer[request.peer] = map[uint64][]byte{}
	}
	r.newer[request.peer][request.hash] = reply
	r.added++
}

// Age drops the replies stored before the previous call.
func (r *Replies) Age() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.age()
}

func (r *Replies) age() { r.older, r.newer, r.added = r.newer, generation{}, 0 }

// Forget drops the replies to a peer that restarted, which may now repeat its old requests as new ones.
func (r *Replies) Forget(peer netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.newer, peer)
	delete(r.older, peer)
}
