package gtp

import (
	"net/netip"
	"sync"
)

// table holds the legs and the paths that they run on. No method waits.
type table struct {
	// stale is signalled when the core has something to be told: see takeChores.
	stale chan struct{}

	mu    sync.Mutex
	legs  map[uint32]leg
	paths map[netip.Addr]*path
	// byRemote finds a leg by the peer's end of its user plane.
	byRemote map[remoteEnd]uint32
	// partners counts the uses of each address that a leg's peer has.
	partners map[netip.Addr]int
	// bearers has a bit for each EBI that a subscriber's client legs use.
	bearers map[string]uint16

	// strangers is a ring of the ids that take was last asked for in vain, and misses counts them all.
	strangers [1024]uint32
	misses    int

	lost    []uint32     // legs that the core has yet to release
	retired []netip.Addr // peers whose stored counters the core has yet to delete
}

type remoteEnd struct {
	address netip.Addr
	teid    uint32
}

func newTable() *table {
	return &table{
		stale: make(chan struct{}, 1),
		legs:  map[uint32]leg{}, paths: map[netip.Addr]*path{},
		byRemote: map[remoteEnd]uint32{}, partners: map[netip.Addr]int{}, bearers: map[string]uint16{},
	}
}

func (t *table) get(id uint32) (leg, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, found := t.legs[id]
	return l, found
}

func (t *table) isPartner(address netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.partners[address] > 0
}

// mark is taken before Connect, and given to add.
func (t *table) mark() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.misses
}

// add enters a leg, unless it was asked for since the mark: the core's
// ReleaseLeg can overtake the reply to the Connect that made the leg.
func (t *table) add(l leg, mark int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := max(mark, t.misses-len(t.strangers)); i < t.misses; i++ {
		if t.strangers[i%len(t.strangers)] == l.id {
			return false
		}
	}
	t.insert(l)
	return true
}

// addClient enters a leg under an EBI that its subscriber has free. Those below 5 need a peer's consent (8.8).
func (t *table) addClient(l *leg) bool {
	const first, last = 5, 15
	t.mu.Lock()
	defer t.mu.Unlock()
	for l.ebi = first; l.ebi <= last; l.ebi++ {
		if t.bearers[l.imsi]&(1<<l.ebi) == 0 {
			t.insert(*l)
			return true
		}
	}
	return false
}

// update stores a changed copy, unless the leg has gone meanwhile.
func (t *table) update(l leg) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.legs[l.id].turn != l.turn {
		return false
	}
	t.insert(l)
	return true
}

// drop removes the leg that this is a copy of.
func (t *table) drop(l leg) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.legs[l.id].turn == l.turn {
		t.remove(l.id)
	}
}

// take removes a leg at the core's wish.
func (t *table) take(id uint32) (leg, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, found := t.remove(id)
	if !found {
		t.strangers[t.misses%len(t.strangers)] = id
		t.misses++
	}
	return l, found
}

// lose removes legs that the core still has, and has it release them.
func (t *table) lose(ids ...uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range ids {
		t.loseLocked(id)
	}
}

// loseTunnel loses the leg that sends to a tunnel end, if the reporter is that leg's peer.
func (t *table) loseTunnel(end remoteEnd, reporter netip.Addr) (leg, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, found := t.legs[t.byRemote[end]]
	if !found || reporter != end.address && !l.isOwnedBy(reporter) {
		return leg{}, false
	}
	t.loseLocked(l.id)
	return l, true
}

func (t *table) loseLocked(id uint32) {
	t.remove(id)
	t.lost = append(t.lost, id)
	t.signal()
}

func (t *table) signal() {
	select {
	case t.stale <- struct{}{}:
	default:
	}
}

func (t *table) insert(l leg) {
	t.remove(l.id)
	t.legs[l.id] = l
	t.countPartners(&l, +1)
	if l.isClient() {
		t.bearers[l.imsi] |= 1 << l.ebi
	}
	if l.isBound() {
		t.byRemote[remoteEnd{l.user.remote, l.user.remoteTEID}] = l.id
		t.join(&l)
	}
}

func (t *table) remove(id uint32) (leg, bool) {
	l, found := t.legs[id]
	if !found {
		return l, false
	}
	delete(t.legs, id)
	t.countPartners(&l, -1)
	if l.isClient() {
		if t.bearers[l.imsi] &^= 1 << l.ebi; t.bearers[l.imsi] == 0 {
			delete(t.bearers, l.imsi)
		}
	}
	if end := (remoteEnd{l.user.remote, l.user.remoteTEID}); t.byRemote[end] == id {
		delete(t.byRemote, end)
	}
	if on := t.paths[l.control.remote]; on != nil {
		delete(on.legs, id)
	}
	return l, true
}

func (t *table) countPartners(l *leg, change int) {
	for _, address := range [...]netip.Addr{l.control.remote, l.source, l.user.remote} {
		if t.partners[address] += change; t.partners[address] == 0 {
			delete(t.partners, address)
		}
	}
}
