package ike

import (
	"bytes"
	"crypto/sha1"
	"encoding/binary"
	"net/netip"
	"slices"
)

// Marker precedes an IKE message on the port that it shares with ESP (RFC 3948 2.2).
const Marker = "\x00\x00\x00\x00"

// Path is the two ends of a datagram, as this end sees them.
type Path struct {
	Local  netip.AddrPort `json:"local"`
	Remote netip.AddrPort `json:"remote"`
}

// NAT is what the NAT detection notifications of a message show.
type NAT struct {
	// Supported says that the message had any.
	Supported bool
	// Local and Remote say which end's address was changed on the way.
	Local, Remote bool
}

// AddNATDetection adds the hashes of a path to a message with the given header.
// With force, it makes up the source, so that the peer sees a NAT and wraps ESP in UDP.
func (b *Body) AddNATDetection(header Header, path Path, force bool) {
	source := natHash(header, path.Local)
	if force {
		source = random(len(source))
	}
	b.Add(NATSource, source...)
	b.Add(NATDestination, natHash(header, path.Remote)...)
}

// DetectNAT compares a message's hashes with the path it came by (RFC 7296 2.23).
func (m *Message) DetectNAT(path Path) NAT {
	if !m.Has(NATSource) || !m.Has(NATDestination) {
		return NAT{}
	}
	changed := func(kind NotifyType, end netip.AddrPort) bool {
		hash := natHash(m.Header, end)
		return m.findFunc(func(n Notify) bool { return n.Type == kind && bytes.Equal(n.Data, hash) }) == nil
	}
	return NAT{Supported: true, Local: changed(NATDestination, path.Local), Remote: changed(NATSource, path.Remote)}
}

// ForbidsPath reports whether the sender allows no NAT, and the path has one (RFC 4555 3.9).
func (b *Body) ForbidsPath(path Path) bool {
	notify := b.Find(NoNATsAllowed)
	if notify == nil {
		return false
	}
	seen := slices.Concat(path.Remote.Addr().AsSlice(), path.Local.Addr().AsSlice())
	seen = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(seen, path.Remote.Port()), path.Local.Port())
	return !bytes.Equal(notify.Data, seen)
}

func natHash(header Header, end netip.AddrPort) []byte {
	b := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, header.InitiatorSPI), header.ResponderSPI)
	sum := sha1.Sum(binary.BigEndian.AppendUint16(append(b, end.Addr().AsSlice()...), end.Port()))
	return sum[:]
}
