package ippacket

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"
)

var (
	header4 = Header{Source: netip.MustParseAddr("10.45.0.2"), Destination: netip.MustParseAddr("203.0.113.80")}
	header6 = Header{Source: netip.MustParseAddr("2001:db8::1"), Destination: netip.MustParseAddr("2001:db8::2")}
)

func (h Header) with(protocol uint8, parts ...[]byte) []byte {
	h.Protocol = protocol
	return h.Append(nil, slices.Concat(parts...))
}

func mustParse(t rapid.TB, b []byte) Packet {
	t.Helper()
	p, err := Parse(b)
	if err != nil {
		t.Fatalf("%x: %v", b, err)
	}
	return p
}

func drawDatagram(t *rapid.T) Datagram {
	size := rapid.SampledFrom([]int{4, 16}).Draw(t, "address size")
	end := func() netip.AddrPort {
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
		return netip.AddrPortFrom(a, rapid.Uint16().Draw(t, "port"))
	}
	return Datagram{end(), end(), append([]byte{}, rapid.SliceOf(rapid.Byte()).Draw(t, "payload")...)}
}

// RFC 1071 section 3.
func TestPublishedChecksum(t *testing.T) {
	if got := Checksum([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}); got != ^uint16(0xddf2) {
		t.Errorf("got %#x", got)
	}
}

func TestDatagramRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := drawDatagram(t)
		b := want.Packet()
		if got, err := ParseDatagram(append(b, "padding"...)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
		b[len(b)-len(want.Payload)-UDPHeaderLen] ^= 1
		if _, err := ParseDatagram(b); err == nil {
			t.Fatal("a wrong checksum was accepted")
		}
	})
}

func TestDatagramIsBuiltAsGopacketBuildsIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := drawDatagram(t)
		from, to := d.Source.Addr().AsSlice(), d.Destination.Addr().AsSlice()
		var ip interface {
			gopacket.NetworkLayer
			gopacket.SerializableLayer
		} = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: UDP, SrcIP: from, DstIP: to}
		if len(from) == 4 {
			ip = &layers.IPv4{Version: 4, TTL: 64, Protocol: UDP, SrcIP: from, DstIP: to}
		}
		udp := &layers.UDP{SrcPort: layers.UDPPort(d.Source.Port()), DstPort: layers.UDPPort(d.Destination.Port())}
		_ = udp.SetNetworkLayerForChecksum(ip)
		want := gopacket.NewSerializeBuffer()
		err := gopacket.SerializeLayers(want, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(d.Payload))
		if err != nil || !bytes.Equal(d.Packet(), want.Bytes()) {
			t.Fatalf("got %x, want %x, %v", d.Packet(), want.Bytes(), err)
		}
	})
}

var ports = []byte{0, 1, 0, 2, 0, 8, 0, 0}

func chained() []byte {
	return header6.with(hopByHop,
		[]byte{routing, 0, 1, 4, 0, 0, 0, 0},
		append([]byte{fragment, 1}, make([]byte, 14)...),
		[]byte{authentication, 0, 0, 1, 0, 0, 0, 9},
		append([]byte{destinationOptions, 1}, make([]byte, 10)...),
		[]byte{UDP, 0, 1, 4, 0, 0, 0, 0}, ports)
}

func TestPortsAreFoundBehindExtensionHeadersAndOptions(t *testing.T) {
	withOptions := header4.with(SCTP, []byte{1, 1, 1, 0}, ports)
	withOptions[0]++
	for _, b := range [][]byte{withOptions, chained()} {
		p := mustParse(t, b)
		if from, to, ok := p.Ports(); from != 1 || to != 2 || !ok || p.CanSplit() {
			t.Errorf("got %+v", p)
		}
	}
	if p := mustParse(t, chained()); p.Protocol != UDP || !p.MoreFragments || p.FragmentID != 9 {
		t.Errorf("got %+v", p)
	}
}

func TestLaterFragmentHasNoPorts(t *testing.T) {
	for _, next := range []uint8{UDP, destinationOptions} {
		p := mustParse(t, header6.with(fragment, []byte{next, 0, 0x05, 0xa8, 0, 0, 0, 9}, ports))
		if _, _, ok := p.Ports(); ok || p.FragmentOffset != 1448 || p.MoreFragments || p.Protocol != next {
			t.Errorf("got %+v", p)
		}
	}
}

func TestInconsistentLengthsAreRefused(t *testing.T) {
	bad := [][]byte{header6.with(hopByHop, []byte{UDP, 1}, make([]byte, 13)), header6.with(fragment, []byte{UDP})}
	for _, first := range []byte{0x44, 0x4f, 0x55} {
		bad = append(bad, append([]byte{first}, header4.with(UDP, ports)[1:]...))
	}
	for _, whole := range [][]byte{header4.with(UDP, ports), chained()} {
		for n := range whole {
			bad = append(bad, whole[:n])
		}
	}
	for _, b := range bad {
		if _, err := Parse(b); err == nil {
			t.Errorf("accepted %x", b)
		}
	}
}

func segment(flags byte, options ...byte) []byte {
	for len(options)%4 != 0 {
		options = append(options, optionEnd)
	}
	b := make([]byte, tcpHeaderLen)
	b[12], b[13] = byte(5+len(options)/4)<<4, flags
	return append(b, options...)
}

func TestClampKeepsTheChecksumRightWhereverTheOptionLies(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := rapid.SampledFrom([]Header{header4, header6}).Draw(t, "header")
		before := slices.Concat(rapid.SliceOfN(rapid.SampledFrom([][]byte{{optionNOP}, {4, 2}, {3, 3, 2}}), 0, 6).Draw(t, "options")...)
		data := rapid.SliceOf(rapid.Byte()).Draw(t, "data")
		syn := func(mss int) []byte {
			return h.with(TCP, segment(tcpSYN, append(before, optionMSS, 4, byte(mss>>8), byte(mss))...), data)
		}
		mss, mtu := rapid.IntRange(0, 0xffff).Draw(t, "mss"), rapid.IntRange(576, 1500).Draw(t, "mtu")
		limit := mtu - len(h.with(TCP, segment(0)))
		p := mustParse(t, syn(mss))
		if p.ClampMSS(mtu) != (mss > limit) || !bytes.Equal(p.Bytes, syn(min(mss, limit))) {
			t.Fatalf("got %x, want %x", p.Bytes, syn(min(mss, limit)))
		}
	})
}

func TestClampLeavesOtherSegmentsAlone(t *testing.T) {
	for name, b := range map[string][]byte{
		"not a SYN":           segment(0x10, optionMSS, 4, 0xff, 0xff),
		"after the end":       segment(tcpSYN, optionEnd, 2, optionMSS, 4, 0xff, 0xff),
		"option of no length": segment(tcpSYN, 9, 0, optionMSS, 4, 0xff, 0xff),
		"header cut short":    segment(tcpSYN, optionMSS, 4, 0xff, 0xff)[:23],
	} {
		if p := mustParse(t, header4.with(TCP, b)); p.ClampMSS(1280) {
			t.Errorf("%s: changed", name)
		}
	}
}

func split(t rapid.TB, p Packet, mtu int) (parts []Packet) {
	t.Helper()
	for offset := 0; offset < len(p.Payload); {
		var b []byte
		b, offset = p.AppendFragment(nil, offset, mtu)
		if len(b) > mtu || Checksum(b[:IPv4HeaderLen]) != 0 {
			t.Fatalf("bad fragment %x", b)
		}
		parts = append(parts, mustParse(t, b))
	}
	return parts
}

func TestFragmentsOfFragmentsJoinUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		payload := binary.BigEndian.AppendUint64(rapid.SliceOfN(rapid.Byte(), 0, 600).Draw(t, "payload"), 1)
		mtus := rapid.IntRange(28, 200)
		var joined []byte
		for _, first := range split(t, mustParse(t, header4.with(253, payload)), mtus.Draw(t, "first MTU")) {
			for _, part := range split(t, first, mtus.Draw(t, "second MTU")) {
				if int(part.FragmentOffset) != len(joined) || part.MoreFragments != (len(joined)+len(part.Payload) < len(payload)) {
					t.Fatalf("after %d bytes: %+v", len(joined), part)
				}
				joined = append(joined, part.Payload...)
			}
		}
		if !bytes.Equal(joined, payload) {
			t.Fatalf("joined as %x", joined)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(chained())
	f.Add(header4.with(UDP, ports))
	f.Add(header4.with(TCP, segment(tcpSYN, optionNOP, optionMSS, 4, 0xff, 0xff)))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = ParseDatagram(b)
		p, err := Parse(slices.Clone(b))
		if err != nil {
			return
		}
		if !bytes.HasPrefix(b, p.Bytes) || !bytes.HasSuffix(p.Bytes, p.Payload) {
			t.Fatalf("got %+v", p)
		}
		p.Ports()
		p.ClampMSS(1280)
		if p.CanSplit() {
			split(t, p, 68)
		}
	})
}
