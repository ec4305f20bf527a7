// Package ippacket reads, builds and adjusts the IPv4 and IPv6 packets that tunnels carry.
package ippacket

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// Protocol numbers.
const (
	ICMP    = 1
	TCP     = 6
	UDP     = 17
	GRE     = 47
	ESP     = 50
	ICMPv6  = 58
	SCTP    = 132
	UDPLite = 136
)

// The lengths of headers without options.
const (
	IPv4HeaderLen = 20
	IPv6HeaderLen = 40
	UDPHeaderLen  = 8
)

const (
	hopByHop           = 0
	routing            = 43
	fragment           = 44
	authentication     = 51
	destinationOptions = 60

	dontFragment  = 0x4000
	moreFragments = 0x2000
	offsetMask    = 0x1fff
)

// ErrMalformed is returned for bytes that are not a whole, consistent packet.
var ErrMalformed = errors.New("ippacket: malformed packet")

// Packet is a view of an IP packet.
type Packet struct {
	// Bytes is the packet, without anything that followed it.
	Bytes               []byte
	Source, Destination netip.Addr
	// Payload follows the IP header and any extension headers.
	Payload []byte
	// Protocol says what Payload is, or is a part of.
	Protocol uint8
	// TrafficClass holds DSCP and ECN.
	TrafficClass uint8
	// MoreFragments and FragmentOffset, in bytes, are both zero in a whole packet.
	MoreFragments  bool
	FragmentOffset uint16
	FragmentID     uint32
}

// Parse reads the IP headers without allocating. It verifies no checksum.
func Parse(b []byte) (Packet, error) {
	var p Packet
	if len(b) > 0 && (b[0]>>4 == 4 && p.parseIPv4(b) || b[0]>>4 == 6 && p.parseIPv6(b)) {
		return p, nil
	}
	return Packet{}, ErrMalformed
}

func (p *Packet) parseIPv4(b []byte) bool {
	if len(b) < IPv4HeaderLen {
		return false
	}
	start, end := 4*int(b[0]&0x0f), int(binary.BigEndian.Uint16(b[2:]))
	if start < IPv4HeaderLen || start > end || end > len(b) {
		return false
	}
	p.Bytes, p.Payload = b[:end], b[start:end]
	p.Source, p.Destination = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
	p.TrafficClass, p.Protocol = b[1], b[9]
	flags := binary.BigEndian.Uint16(b[6:])
	p.MoreFragments, p.FragmentOffset = flags&moreFragments != 0, flags&offsetMask*8
	p.FragmentID = uint32(binary.BigEndian.Uint16(b[4:]))
	return true
}

func (p *Packet) parseIPv6(b []byte) bool {
	if len(b) < IPv6HeaderLen {
		return false
	}
	end := IPv6HeaderLen + int(binary.BigEndian.Uint16(b[4:]))
	if end > len(b) {
		return false
	}
	p.Bytes, p.Payload = b[:end], b[IPv6HeaderLen:end]
	p.Source, p.Destination = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	p.TrafficClass, p.Protocol = b[0]<<4|b[1]>>4, b[6]
	// Only the first fragment holds the headers that follow the fragment header.
	for isExtension(p.Protocol) && p.FragmentOffset == 0 {
		if !p.skipExtension() {
			return false
		}
	}
	return true
}

func isExtension(protocol uint8) bool {
	switch protocol {
	case hopByHop, routing, fragment, authentication, destinationOptions:
		return true
	}
	return false
}

func (p *Packet) skipExtension() bool {
	b, size := p.Payload, 8
	if len(b) < size {
		return false
	}
	switch p.Protocol {
	case fragment:
		flags := binary.BigEndian.Uint16(b[2:])
		p.MoreFragments, p.FragmentOffset = flags&1 != 0, flags&^7
		p.FragmentID = binary.BigEndian.Uint32(b[4:])
	case authentication:
		size += 4 * int(b[1])
	default:
		size += 8 * int(b[1])
	}
	if size > len(b) {
		return false
	}
	p.Protocol, p.Payload = b[0], b[size:]
	return true
}

// IsFragment reports whether the packet is a part of a longer one.
func (p *Packet) IsFragment() bool { return p.MoreFragments || p.FragmentOffset != 0 }

// Ports returns the transport ports, if the protocol has any and this fragment holds them.
func (p *Packet) Ports() (source, destination uint16, ok bool) {
	switch p.Protocol {
	case TCP, UDP, SCTP, UDPLite:
		if p.FragmentOffset == 0 && len(p.Payload) >= 4 {
			return binary.BigEndian.Uint16(p.Payload), binary.BigEndian.Uint16(p.Payload[2:]), true
		}
	}
	return 0, 0, false
}
