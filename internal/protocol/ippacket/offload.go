package ippacket

import (
	"bytes"
	"encoding/binary"
)

// This file cuts and joins TCP segments as a network card does, so that the kernel can handle many as one.

// TCPChecksumAt is where a TCP header has its checksum.
const TCPChecksumAt = 16

const (
	tcpHeaderLen  = 20
	tcpSequenceAt = 4
	tcpFlagsAt    = 13

	tcpFIN = 0x01
	tcpSYN = 0x02
	tcpPSH = 0x08
	tcpACK = 0x10
	tcpCWR = 0x80
)

// tcpHeaderLen includes the options. It is 0 unless the packet is a whole TCP segment.
func (p *Packet) tcpHeaderLen() int {
	if p.Protocol != TCP || p.IsFragment() || len(p.Payload) < tcpHeaderLen {
		return 0
	}
	n := 4 * int(p.Payload[12]>>4)
	if n < tcpHeaderLen || n > len(p.Payload) {
		return 0
	}
	return n
}

// TCPData returns what follows the TCP header, or nothing if there is no such header.
func (p *Packet) TCPData() []byte {
	if n := p.tcpHeaderLen(); n != 0 {
		return p.Payload[n:]
	}
	return nil
}

func (p *Packet) tcpSequence() uint32 { return binary.BigEndian.Uint32(p.Payload[tcpSequenceAt:]) }

// AppendSegment appends the packet that carries up to size bytes from an
// offset into TCPData. It does not depend on the checksums that p has.
func (p *Packet) AppendSegment(b []byte, offset, size int) []byte {
	data, start := p.TCPData(), len(b)
	end := min(offset+size, len(data))
	b = append(append(b, p.Bytes[:len(p.Bytes)-len(data)]...), data[offset:end]...)
	tcpAt := start + len(p.Bytes) - len(p.Payload)
	ip, tcp := b[start:tcpAt], b[tcpAt:]
	if p.Source.Is4() {
		binary.BigEndian.PutUint16(ip[4:], uint16(p.FragmentID)+uint16(offset/size))
	}
	putLength(ip, len(ip)+len(tcp))
	binary.BigEndian.PutUint32(tcp[tcpSequenceAt:], p.tcpSequence()+uint32(offset))
	if offset > 0 {
		tcp[tcpFlagsAt] &^= tcpCWR
	}
	if end < len(data) {
		tcp[tcpFlagsAt] &^= tcpFIN | tcpPSH
	}
	Header{Source: p.Source, Destination: p.Destination, Protocol: TCP}.putChecksum(tcp)
	return b
}

// putLength gives an IP header the length of its packet.
func putLength(header []byte, length int) {
	if header[0]>>4 == 6 {
		binary.BigEndian.PutUint16(header[4:], uint16(length-IPv6HeaderLen))
		return
	}
	binary.BigEndian.PutUint16(header[2:], uint16(length))
	putHeaderChecksum(header)
}

// Joined is a long TCP segment: the first packet that went into it, and then the others from DataAt on.
type Joined struct {
	Packets       int
	TCPAt, DataAt int
	// SegmentSize is how much data each packet but the last has.
	SegmentSize int
}

// Join takes as many packets from the front as AppendSegment could make again
// from one. If that is more than one, it rewrites the first one's headers for
// them all, and leaves the TCP checksum to FinishChecksum.
func Join(packets [][]byte) Joined {
	first, _ := Parse(packets[0]) // A malformed packet has no data.
	size := len(first.TCPData())
	j := Joined{Packets: 1, TCPAt: len(first.Bytes) - len(first.Payload), DataAt: len(first.Bytes) - size, SegmentSize: size}
	if size == 0 || len(first.Bytes) != len(packets[0]) {
		return j
	}
	last, length := first, len(first.Bytes)
	for _, b := range packets[1:] {
		next, _ := Parse(b)
		data := len(next.TCPData())
		if data == 0 || data > size || len(last.TCPData()) < size || len(b) != j.DataAt+data || length+data > 0xffff {
			break
		}
		// Nobody checks a joined segment again, so damage must not get into one.
		if !next.continues(&last) || !next.intact() || j.Packets == 1 && !first.intact() {
			break
		}
		last, length = next, length+data
		j.Packets++
	}
	if j.Packets > 1 {
		putLength(first.Bytes[:j.TCPAt], length)
		first.Payload[tcpFlagsAt] = last.Payload[tcpFlagsAt]
		partial := fold(pseudoHeaderSum(first.Source, first.Destination, TCP, length-j.TCPAt))
		binary.BigEndian.PutUint16(first.Payload[TCPChecksumAt:], partial)
	}
	return j
}

// continues reports whether p has the data that follows last's, and otherwise the same headers.
func (p *Packet) continues(last *Packet) bool {
	a, b, end := p.Payload, last.Payload, last.tcpHeaderLen()
	return p.continuesIP(last) && p.tcpSequence() == last.tcpSequence()+uint32(len(b)-end) &&
		b[tcpFlagsAt] == tcpACK && a[tcpFlagsAt]&^tcpPSH == tcpACK &&
		same(a, b, 0, tcpSequenceAt) && same(a, b, tcpSequenceAt+4, tcpFlagsAt) &&
		same(a, b, tcpFlagsAt+1, TCPChecksumAt) && same(a, b, TCPChecksumAt+2, end)
}

// continuesIP compares all but length and checksum. It refuses options and extension headers.
func (p *Packet) continuesIP(last *Packet) bool {
	a, b := p.Bytes, last.Bytes
	if p.Source.Is6() {
		return a[6] == TCP && same(a, b, 0, 4) && same(a, b, 6, IPv6HeaderLen)
	}
	// A packet that cannot be fragmented has no use for its id (RFC 6864 4.1).
	idFits := uint16(p.FragmentID-last.FragmentID) == 1 || binary.BigEndian.Uint16(a[6:])&dontFragment != 0
	return a[0] == 0x45 && idFits && same(a, b, 0, 2) && same(a, b, 6, 10) && same(a, b, 12, IPv4HeaderLen)
}

func same(a, b []byte, from, to int) bool { return bytes.Equal(a[from:to], b[from:to]) }

func (p *Packet) intact() bool {
	return (p.Source.Is6() || Checksum(p.Bytes[:IPv4HeaderLen]) == 0) && TransportChecksum(p.Source, p.Destination, TCP, p.Payload) == 0
}
