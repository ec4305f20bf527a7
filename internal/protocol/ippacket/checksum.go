package ippacket

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Checksum is the Internet checksum (RFC 1071). Over bytes that hold their right checksum it is zero.
func Checksum(b []byte) uint16 { return ^fold(sum(b)) }

// TransportChecksum is Checksum over a segment and its pseudo-header.
func TransportChecksum(source, destination netip.Addr, protocol uint8, segment []byte) uint16 {
	return ^fold(pseudoHeaderSum(source, destination, protocol, len(segment)) + sum(segment))
}

func pseudoHeaderSum(source, destination netip.Addr, protocol uint8, length int) uint64 {
	// The 0xffff that As16 puts before an IPv4 address adds nothing in ones' complement.
	from, to := source.As16(), destination.As16()
	return sum(from[:]) + sum(to[:]) + uint64(protocol) + uint64(length)
}

// FinishChecksum does what a network card would: the checksum field, at an
// offset into the segment, holds only the sum of the pseudo-header so far.
func FinishChecksum(segment []byte, at int) {
	checksum := Checksum(segment)
	if checksum == 0 {
		checksum = 0xffff // In UDP, zero means that there is none.
	}
	binary.BigEndian.PutUint16(segment[at:], checksum)
}

func sum(b []byte) (total uint64) {
	if whole := len(b) &^ (blockLen - 1); whole > 0 {
		total, b = uint64(sumBlocks(b[:whole])), b[whole:]
	}
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.BigEndian.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return total + uint64(binary.BigEndian.Uint32(tail[:]))
}

const blockLen = 64

// sumBlocks adds little-endian words, which gives the same sum with its bytes swapped (RFC 1071 2).
func sumBlocks(b []byte) uint16 {
	var total, carries uint64
	for ; len(b) >= blockLen; b = b[blockLen:] {
		var carry uint64
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b), 0)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[24:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[32:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[40:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[48:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[56:]), carry)
		carries += carry
	}
	return bits.ReverseBytes16(fold(total>>32 + total&0xffffffff + carries))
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
