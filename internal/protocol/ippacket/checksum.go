package ippacket

import (
	"encoding/binary"
	"net/netip"
)

// Checksum is the Internet checksum (RFC 1071). Over bytes that hold their right checksum it is zero.
func Checksum(b []byte) uint16 { return ^fold(sum(b)) }

// TransportChecksum is Checksum over a segment and its pseudo-header.
func TransportChecksum(source, destination netip.Addr, protocol uint8, segment []byte) uint16 {
	// The 0xffff that As16 puts before an IPv4 address adds nothing in ones' complement.
	from, to := source.As16(), destination.As16()
	return ^fold(sum(from[:]) + sum(to[:]) + uint64(protocol) + uint64(len(segment)) + sum(segment))
}

func sum(b []byte) (total uint64) {
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.BigEndian.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return total + uint64(binary.BigEndian.Uint32(tail[:]))
}

func fold(total uint64) uint16 {
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return uint16(total)
}

func putHeaderChecksum(header []byte) {
	header[10], header[11] = 0, 0
	binary.BigEndian.PutUint16(header[10:], Checksum(header))
}
