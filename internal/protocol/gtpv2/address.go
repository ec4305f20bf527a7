package gtpv2

import (
	"encoding/binary"
	"net/netip"
)

func decodeAddress(value []byte) (netip.Addr, bool) { return netip.AddrFromSlice(value) }

func appendAddress(to []byte, address netip.Addr) []byte {
	switch {
	case address.Is4():
		octets := address.As4()
		return append(to, octets[:]...)
	case address.Is6():
		octets := address.As16()
		return append(to, octets[:]...)
	}
	return to
}

// InterfaceType says which end of which interface an F-TEID belongs to (8.22).
type InterfaceType uint8

// FTEID is one end of a tunnel (8.22). It has at least one of the addresses.
type FTEID struct {
	Type       InterfaceType
	TEID       uint32
	IPv4, IPv6 netip.Addr
}

// NewFTEID makes an F-TEID with one address.
func NewFTEID(kind InterfaceType, teid uint32, address netip.Addr) FTEID {
	if address.Is4() {
		return FTEID{Type: kind, TEID: teid, IPv4: address}
	}
	return FTEID{Type: kind, TEID: teid, IPv6: address}
}

// AddressLike gives the address of the same IP version as another; it may be the zero value.
func (f FTEID) AddressLike(other netip.Addr) netip.Addr {
	if other.Is4() {
		return f.IPv4
	}
	return f.IPv6
}

const (
	hasIPv4 = 0x80
	hasIPv6 = 0x40
)

func decodeFTEID(value []byte) (FTEID, bool) {
	fteid := FTEID{Type: InterfaceType(value[0] & 0x3f), TEID: binary.BigEndian.Uint32(value[1:])}
	addresses := value[5:]
	if value[0]&hasIPv4 != 0 {
		fteid.IPv4, addresses = netip.AddrFrom4([4]byte(addresses)), addresses[4:]
	}
	if value[0]&hasIPv6 != 0 {
		if len(addresses) < 16 {
			return FTEID{}, false
		}
		fteid.IPv6 = netip.AddrFrom16([16]byte(addresses))
	}
	return fteid, value[0]&(hasIPv4|hasIPv6) != 0
}

func appendFTEID(to []byte, fteid FTEID) []byte {
	to = append(to, flag(fteid.IPv4.IsValid(), hasIPv4)|flag(fteid.IPv6.IsValid(), hasIPv6)|byte(fteid.Type))
	to = binary.BigEndian.AppendUint32(to, fteid.TEID)
	return appendAddress(appendAddress(to, fteid.IPv4), fteid.IPv6)
}

// PDNType is what a connection carries (8.34).
type PDNType uint8

// The PDN types.
const (
	IPv4     PDNType = 1
	IPv6     PDNType = 2
	IPv4v6   PDNType = 3
	NonIP    PDNType = 4
	Ethernet PDNType = 5
)

// HasIPv4 reports whether the type includes IPv4.
func (t PDNType) HasIPv4() bool { return t == IPv4 || t == IPv4v6 }

// HasIPv6 reports whether the type includes IPv6.
func (t PDNType) HasIPv6() bool { return t == IPv6 || t == IPv4v6 }

// PrefixLength is that of every device's IPv6 prefix (8.14).
const PrefixLength = 64

// PAA is a PDN Address Allocation (8.14). An address that is all zeros on the
// wire, or that the type lacks, is the zero value.
type PAA struct {
	Type PDNType
	IPv4 netip.Addr
	// IPv6 is the prefix and the interface identifier.
	IPv6 netip.Addr
}

func decodePAA(value []byte) (PAA, bool) {
	paa, rest := PAA{Type: PDNType(value[0] & 0x07)}, value[1:]
	if paa.Type.HasIPv6() {
		if len(rest) < 1+16 {
			return PAA{}, false
		}
		// The prefix length is fixed, and peers have been seen to give it in octets.
		paa.IPv6, rest = unlessZeros(netip.AddrFrom16([16]byte(rest[1:]))), rest[1+16:]
	}
	if paa.Type.HasIPv4() {
		if len(rest) < 4 {
			return PAA{}, false
		}
		paa.IPv4 = unlessZeros(netip.AddrFrom4([4]byte(rest)))
	}
	return paa, paa.Type >= IPv4 && paa.Type <= Ethernet
}

func unlessZeros(address netip.Addr) netip.Addr {
	if address.IsUnspecified() {
		return netip.Addr{}
	}
	return address
}

func appendPAA(to []byte, paa PAA) []byte {
	to = append(to, byte(paa.Type))
	if paa.Type.HasIPv6() {
		octets := paa.IPv6.As16()
		to = append(append(to, flag(paa.IPv6.IsValid(), PrefixLength)), octets[:]...)
	}
	if paa.Type.HasIPv4() {
		octets := paa.IPv4.As16()
		to = append(to, octets[12:]...)
	}
	return to
}
