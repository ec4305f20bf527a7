package ippacket

import "encoding/binary"

const (
	optionEnd = 0
	optionNOP = 1
	optionMSS = 2
)

// ClampMSS lowers the segment size that a TCP SYN announces, so that the
// other end's packets fit an MTU. It reports whether it changed the packet.
func (p *Packet) ClampMSS(mtu int) bool {
	segment, headerLen := p.Payload, p.tcpHeaderLen()
	if headerLen == 0 || segment[tcpFlagsAt]&tcpSYN == 0 {
		return false
	}
	limit := mtu - tcpHeaderLen - IPv4HeaderLen
	if p.Source.Is6() {
		limit = mtu - tcpHeaderLen - IPv6HeaderLen
	}
	options := segment[tcpHeaderLen:headerLen]
	mss := findMSS(options)
	if mss == nil || int(binary.BigEndian.Uint16(mss)) <= limit {
		return false
	}
	// RFC 1624, over all the options, since the value may lie at an odd offset.
	others := uint64(^binary.BigEndian.Uint16(segment[TCPChecksumAt:])) + uint64(Checksum(options))
	binary.BigEndian.PutUint16(mss, uint16(limit))
	binary.BigEndian.PutUint16(segment[TCPChecksumAt:], ^fold(others+sum(options)))
	return true
}

func findMSS(options []byte) []byte {
	for len(options) >= 4 && options[0] != optionEnd {
		switch size := int(options[1]); {
		case options[0] == optionNOP:
			options = options[1:]
		case size < 2 || size > len(options):
			return nil
		case options[0] == optionMSS && size == 4:
			return options[2:4]
		default:
			options = options[size:]
		}
	}
	return nil
}

// CanSplit reports whether AppendFragment may be used: the packet is IPv4,
// allows fragmentation, has no options and ends within the longest packet.
func (p *Packet) CanSplit() bool {
	return p.Source.Is4() && binary.BigEndian.Uint16(p.Bytes[6:])&dontFragment == 0 &&
		len(p.Bytes)-len(p.Payload) == IPv4HeaderLen && int(p.FragmentOffset)+len(p.Bytes) <= 0xffff
}

// AppendFragment appends the longest fragment that fits an MTU and starts at
// an offset into Payload. It also returns where the next one starts.
func (p *Packet) AppendFragment(b []byte, offset, mtu int) (_ []byte, next int) {
	next = min(offset+(mtu-IPv4HeaderLen)&^7, len(p.Payload))
	flags := (p.FragmentOffset + uint16(offset)) / 8
	if p.MoreFragments || next < len(p.Payload) {
		flags |= moreFragments
	}
	header := [IPv4HeaderLen]byte(p.Bytes)
	binary.BigEndian.PutUint16(header[2:], uint16(IPv4HeaderLen+next-offset))
	binary.BigEndian.PutUint16(header[6:], flags)
	putHeaderChecksum(header[:])
	return append(append(b, header[:]...), p.Payload[offset:next]...), next
}
