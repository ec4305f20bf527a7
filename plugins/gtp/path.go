package gtp

import (
	"net/netip"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

// path is what is known of one peer's control plane. The table's mutex guards it.
type path struct {
	local netip.Addr
	legs  map[uint32]struct{}
	// counter is the peer's restart counter, and stored what the core has of it.
	counter, stored gtpv2.Counter
	// silence counts the rounds of echoes begun since the peer was last heard.
	silence int
	probing bool
}

// pathTo finds or makes a path. It is hasRoom's callers that keep the bound.
func (t *table) pathTo(peer netip.Addr) *path {
	if t.paths[peer] == nil {
		t.paths[peer] = &path{legs: map[uint32]struct{}{}}
	}
	return t.paths[peer]
}

func (t *table) join(l *leg) {
	on := t.pathTo(l.control.remote)
	on.local = l.control.local
	on.legs[l.id] = struct{}{}
	if on.counter != on.stored {
		t.signal()
	}
}

// hasRoom reports whether a leg may be made with this peer.
func (t *table) hasRoom(peer netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.makeRoom(peer)
}

func (t *table) makeRoom(peer netip.Addr) bool {
	if t.paths[peer] != nil || len(t.paths) < maxPaths {
		return true
	}
	for other, idle := range t.paths {
		if len(idle.legs) == 0 {
			t.retire(other)
			return true
		}
	}
	return false
}

func (t *table) retire(peer netip.Addr) {
	if t.paths[peer].stored.Known {
		t.retired = append(t.retired, peer)
		t.signal()
	}
	delete(t.paths, peer)
}

// counterOf gives the counter that a message brought, or else the peer's last.
func (t *table) counterOf(peer netip.Addr, brought gtpv2.Counter) gtpv2.Counter {
	t.mu.Lock()
	defer t.mu.Unlock()
	if on := t.paths[peer]; on != nil && !brought.Known {
		return on.counter
	}
	return brought
}

// news is what a peer's restart counter says.
type news int

const (
	noNews news = iota
	restarted
	// doubtful is a counter that went back: an overtaken message, or a peer that lost its counter.
	doubtful
)

// hear notes a sign of life, and loses the legs from before a restart
// (TS 23.007 18). A counter that went back is believed if it is fresh, that is,
// it answers our own echo, or if no leg is at stake.
func (t *table) hear(peer netip.Addr, counter gtpv2.Counter, fresh bool) news {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.paths[peer] == nil && (!counter.Known || !t.makeRoom(peer)) {
		return noNews
	}
	on := t.pathTo(peer)
	on.silence = 0
	before := on.counter
	switch {
	case !counter.Known || counter == before:
		return noNews
	case before.Known && !counter.After(before) && !fresh && len(on.legs) > 0:
		return doubtful
	}
	on.counter = counter
	t.signal()
	for id := range on.legs {
		if then := t.legs[id].peerCounter; then != counter && (then.Known || before.Known) {
			t.loseLocked(id)
		}
	}
	if before.Known {
		return restarted
	}
	return noNews
}

// beginRound lists the peers that have legs, and forgets those that have none and are silent.
func (t *table) beginRound() (peers []netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for peer, on := range t.paths {
		if !on.probing {
			on.silence++
		}
		if len(on.legs) > 0 {
			peers = append(peers, peer)
		} else if on.silence > 1 {
			t.retire(peer)
		}
	}
	return peers
}

// beginProbe gives the address to send an echo from, if one is due and none is under way.
func (t *table) beginProbe(peer netip.Addr) (local netip.Addr, begun bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	on := t.paths[peer]
	if on == nil || on.probing || !on.local.IsValid() {
		return local, false
	}
	on.probing = true
	return on.local, true
}

// endProbe loses a peer's legs if it has been silent for that many rounds (TS 23.007 20), and counts them.
func (t *table) endProbe(peer netip.Addr, rounds int) (lost int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	on := t.paths[peer]
	if on == nil {
		return 0
	}
	on.probing = false
	if on.silence < rounds {
		return 0
	}
	lost = len(on.legs)
	for id := range on.legs {
		t.loseLocked(id)
	}
	return lost
}

// takeChores hands over the legs to release and the counters to store. An unknown counter is one to delete.
func (t *table) takeChores() (lost []uint32, counters map[netip.Addr]gtpv2.Counter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	counters = map[netip.Addr]gtpv2.Counter{}
	for _, peer := range t.retired {
		counters[peer] = gtpv2.Counter{}
	}
	for peer, on := range t.paths {
		if on.counter != on.stored && (len(on.legs) > 0 || on.stored.Known) {
			counters[peer] = on.counter
		}
	}
	lost, t.lost, t.retired = t.lost, nil, nil
	return lost, counters
}

// noteStored records what the core holds for a peer, and takes it as the counter if none is known.
func (t *table) noteStored(peer netip.Addr, counter gtpv2.Counter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if on := t.paths[peer]; on != nil {
		if on.stored = counter; !on.counter.Known {
			on.counter = counter
		}
	}
}
