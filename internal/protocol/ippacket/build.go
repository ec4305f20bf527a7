package ippacket

import (
	"encoding/binary"
	"net/netip"
)

const defaultHopLimit = 64

// Header describes a packet to build. Both addresses have the same IP version.
type Header struct {
	Source, Destination netip.Addr
	Protocol            uint8
	TrafficClass        uint8
	// HopLimit is 64 if left zero.
	HopLimit uint8
	// ID and DontFragment are for IPv4.
	ID           uint16
	DontFragment bool
}

// Append appends a packet to b. It fills in the checksum of a TCP, UDP or ICMP payload.
func (h Header) Append(b, payload []byte) []byte {
	b = append(h.appendHeader(b, len(payload)), payload...)
	h.putChecksum(b[len(b)-len(payload):])
	return b
}

func (h Header) appendHeader(b []byte, payloadLen int) []byte {
	if h.HopLimit == 0 {
		h.HopLimit = defaultHopLimit
	}
	if h.Source.Is6() {
		from, to := h.Source.As16(), h.Destination.As16()
		b = binary.BigEndian.AppendUint32(b, 6<<28|uint32(h.TrafficClass)<<20)
		b = binary.BigEndian.AppendUint16(b, uint16(payloadLen))
		b = append(b, h.Protocol, h.HopLimit)
		return append(append(b, from[:]...), to[:]...)
	}
	header := [IPv4HeaderLen]byte{0: 0x45, 1: h.TrafficClass, 8: h.HopLimit, 9: h.Protocol}
	binary.BigEndian.PutUint16(header[2:], uint16(IPv4HeaderLen+payloadLen))
	binary.BigEndian.PutUint16(header[4:], h.ID)
	if h.DontFragment {
		binary.BigEndian.PutUint16(header[6:], dontFragment)
	}
	*(*[4]byte)(header[12:]), *(*[4]byte)(header[16:]) = h.Source.As4(), h.Destination.As4()
	putHeaderChecksum(header[:])
	return append(b, header[:]...)
}

func (h Header) putChecksum(segment []byte) {
	var at int
	switch h.Protocol {
	case ICMP, ICMPv6:
		at = 2
	case UDP:
		at = 6
	case TCP:
		at = TCPChecksumAt
	}
	if at == 0 || len(segment) < at+2 {
		return
	}
	segment[at], segment[at+1] = 0, 0
	checksum := TransportChecksum(h.Source, h.Destination, h.Protocol, segment)
	if h.Protocol == ICMP {
		checksum = Checksum(segment)
	} else if h.Protocol == UDP && checksum == 0 {
		checksum = 0xffff // In UDP, zero means that there is none.
	}
	binary.BigEndian.PutUint16(segment[at:], checksum)
}

// Datagram is UDP in an IP packet.
type Datagram struct {
	Source, Destination netip.AddrPort
	Payload             []byte
}

// Packet builds the IP packet, with its checksums.
func (d Datagram) Packet() []byte {
	segment := make([]byte, UDPHeaderLen, UDPHeaderLen+len(d.Payload))
	binary.BigEndian.PutUint16(segment, d.Source.Port())
	binary.BigEndian.PutUint16(segment[2:], d.Destination.Port())
	binary.BigEndian.PutUint16(segment[4:], uint16(UDPHeaderLen+len(d.Payload)))
	header := Header{Source: d.Source.Addr(), Destination: d.Destination.Addr(), Protocol: UDP}
	return header.Append(nil, append(segment, d.Payload...))
}

// ParseDatagram reads a whole UDP packet and verifies its UDP checksum.
func ParseDatagram(b []byte) (Datagram, error) {
	p, err := Parse(b)
	if err != nil || p.Protocol != UDP || p.IsFragment() || len(p.Payload) < UDPHeaderLen {
		return Datagram{}, ErrMalformed
	}
	size := int(binary.BigEndian.Uint16(p.Payload[4:]))
	if size < UDPHeaderLen || size > len(p.Payload) {
		return Datagram{}, ErrMalformed
	}
	segment := p.Payload[:size]
	unchecked := p.Source.Is4() && binary.BigEndian.Uint16(segment[6:]) == 0
	if !unchecked && TransportChecksum(p.Source, p.Destination, UDP, segment) != 0 {
		return Datagram{}, ErrMalformed
	}
	from, to, _ := p.Ports()
	return Datagram{netip.AddrPortFrom(p.Source, from), netip.AddrPortFrom(p.Destination, to), segment[UDPHeaderLen:]}, nil
}
