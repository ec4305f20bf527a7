// Package ipam hands out each APN's IPv4 addresses and IPv6 /64 prefixes.
//
// It stores nothing: the connections that hold addresses are the record, and
// they claim them again after a restart.
package ipam

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/config"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// Version is an IP version.
type Version uint8

// The versions.
const (
	IPv4 Version = 4
	IPv6 Version = 6
)

// Allocator holds all of a node's pools. A /64 is named by its first address.
type Allocator struct {
	mu    sync.Mutex
	pools map[poolKey]*pool
}

type poolKey struct {
	apn     string
	version Version
}

// New makes an allocator in which every address is free.
func New(apns map[string]config.APN) *Allocator {
	a := &Allocator{pools: map[poolKey]*pool{}}
	for name, network := range apns {
		for _, prefix := range network.Pools {
			a.pool(name, versionOf(prefix.Addr())).addDynamic(prefix)
		}
		for _, prefix := range slices.Concat(network.Pools, network.Static) {
			p := a.pool(name, versionOf(prefix.Addr()))
			p.prefixes = append(p.prefixes, prefix)
		}
	}
	return a
}

func (a *Allocator) pool(apn string, version Version) *pool {
	key := poolKey{apn, version}
	if a.pools[key] == nil {
		a.pools[key] = &pool{used: map[uint64]struct{}{}, resting: map[uint64]time.Time{}}
	}
	return a.pools[key]
}

// Offers reports whether an APN has any addresses of a version, and whether some are dynamic.
func (a *Allocator) Offers(apn string, version Version) (some, dynamic bool) {
	p := a.pools[poolKey{apn, version}]
	return p != nil, p != nil && len(p.spans) > 0
}

// Allocate takes a free address.
func (a *Allocator) Allocate(apn string, version Version) (netip.Addr, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.pools[poolKey{apn, version}]; p != nil {
		if number, found := p.take(time.Now()); found {
			return addressOf(number, version), nil
		}
	}
	return netip.Addr{}, pb.Errorf(pb.Cause_CAUSE_POOL_EXHAUSTED, "APN %s has no free IPv%d address", apn, version)
}

// Claim takes a static address.
func (a *Allocator) Claim(apn string, address netip.Addr) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pools[poolKey{apn, versionOf(address)}]
	if p == nil || !p.contains(address) {
		return pb.Errorf(pb.Cause_CAUSE_ADDRESS_UNAVAILABLE, "%s is in no range of APN %s", address, apn)
	}
	if !p.claim(numberOf(address)) {
		return pb.Errorf(pb.Cause_CAUSE_ADDRESS_UNAVAILABLE, "%s is in use", address)
	}
	return nil
}

// Restore marks a stored connection's address as used. It goes by the address
// alone, since the config may have moved or dropped its range meanwhile.
func (a *Allocator) Restore(address netip.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.holder(address); p != nil {
		p.restore(numberOf(address))
	}
}

// Free gives an address back.
func (a *Allocator) Free(address netip.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.holder(address); p != nil {
		p.free(numberOf(address), time.Now())
	}
}

// InUse counts the addresses that are taken.
func (a *Allocator) InUse() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	total := 0
	for _, p := range a.pools {
		total += len(p.used)
	}
	return total
}

func (a *Allocator) holder(address netip.Addr) *pool {
	for _, p := range a.pools {
		if p.contains(address) {
			return p
		}
	}
	return nil
}

func versionOf(address netip.Addr) Version {
	if address.Is4() {
		return IPv4
	}
	return IPv6
}

// numberOf gives an IPv4 address, or the upper half of an IPv6 one, as a number.
func numberOf(address netip.Addr) uint64 {
	bytes := address.As16()
	if address.Is4() {
		return uint64(binary.BigEndian.Uint32(bytes[12:]))
	}
	return binary.BigEndian.Uint64(bytes[:])
}

func addressOf(number uint64, version Version) netip.Addr {
	var bytes [16]byte
	binary.BigEndian.PutUint64(bytes[:], number)
	if version == IPv4 {
		return netip.AddrFrom4([4]byte(bytes[4:8]))
	}
	return netip.AddrFrom16(bytes)
}
