package gtpv2

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
)

// ErrBusy says that too many requests wait for their replies.
var ErrBusy = errors.New("too many requests in flight")

// sequenceMask leaves the top bit of 24 clear: it marks a command (7.6).
const sequenceMask = 1<<23 - 1

// Requests numbers a node's requests and matches replies to them (7.6). It is safe for concurrent use.
type Requests struct {
	limit int

	mu      sync.Mutex
	last    uint32
	waiting map[uint32]*Request
}

// Request is a message that waits for its reply.
type Request struct {
	// Datagram is what to send, every time.
	Datagram []byte
	// Reply yields at most one message.
	Reply chan Message

	peer     netip.Addr
	expected MessageType
	sequence uint32
}

// NewRequests makes a table for a limited number of requests. Numbering starts
// at random, so that a restarted node is not answered from a peer's cache.
func NewRequests(limit int) *Requests {
	return &Requests{limit: limit, last: rand.Uint32(), waiting: map[uint32]*Request{}}
}

// Begin numbers a message for a peer. Call End when its reply no longer matters.
func (r *Requests) Begin(peer netip.Addr, message Message) (*Request, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.waiting) >= r.limit {
		return nil, ErrBusy
	}
	for taken := true; taken; {
		r.last = (r.last + 1) & sequenceMask
		_, taken = r.waiting[r.last]
	}
	message.Sequence = r.last
	request := &Request{
		Datagram: message.Bytes(), Reply: make(chan Message, 1),
		peer: peer, expected: message.Type.Reply(), sequence: r.last,
	}
	r.waiting[r.last] = request
	return request, nil
}

// End gives a request up.
func (r *Requests) End(request *Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting[request.sequence] == request {
		delete(r.waiting, request.sequence)
	}
}

// Deliver hands a reply to its request, and reports whether one waited. The
// TEID plays no part, since a rejection may carry 0 (5.5.2).
func (r *Requests) Deliver(from netip.Addr, reply Message) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	request := r.waiting[reply.Sequence]
	if request == nil || request.peer != from || request.expected != reply.Type {
		return false
	}
	delete(r.waiting, reply.Sequence)
	request.Reply <- reply
	return true
}
