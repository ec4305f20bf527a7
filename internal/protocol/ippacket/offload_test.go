package ippacket

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestChecksumIsTheSumOfSixteenBitWords(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := bytes.Repeat([]byte{0xff}, rapid.IntRange(0, 3000).Draw(t, "length")) // Ones carry the most.
		copy(b, rapid.SliceOfN(rapid.Byte(), 0, 300).Draw(t, "start"))
		total := 0
		for i, octet := range b {
			total += int(octet) << (8 * (1 - i%2))
			total = total&0xffff + total>>16
		}
		if got := Checksum(b); got != ^uint16(total) {
			t.Fatalf("got %#x, want %#x", got, ^uint16(total))
		}
	})
}

// stream describes a TCP flow that has timestamps, and whose numbers are about to wrap.
type stream struct{ Header }

var streams = []stream{
	{Header{Source: netip.MustParseAddr("10.45.0.2"), Destination: netip.MustParseAddr("203.0.113.80"), Protocol: TCP, ID: 0xfffe}},
	{Header{Source: netip.MustParseAddr("2001:db8:45::2"), Destination: netip.MustParseAddr("2001:db8:80::80"), Protocol: TCP}},
}

func (s stream) packet(offset int, flags byte, data []byte) []byte {
	tcp := []byte{0x13, 0x88, 0, 80, 0, 0, 0, 0, 0, 0, 0, 9, 8 << 4, flags, 1, 0, 0, 0, 0, 0, 1, 1, 8, 10, 0, 0, 0, 5, 0, 0, 0, 6}
	binary.BigEndian.PutUint32(tcp[4:], 0xffffff00+uint32(offset))
	return s.Append(nil, append(tcp, data...))
}

// packets builds each packet afresh, the first and the last with flags of their own.
func (s stream) packets(data []byte, size int, first, last byte) (all [][]byte) {
	for offset := 0; offset < len(data); offset, s.ID = offset+size, s.ID+1 {
		flags := byte(tcpACK)
		if offset == 0 {
			flags |= first
		}
		if offset+size >= len(data) {
			flags |= last
		}
		all = append(all, s.packet(offset, flags, data[offset:min(offset+size, len(data))]))
	}
	return all
}

func cut(t rapid.TB, long []byte, size int) (parts [][]byte) {
	p := mustParse(t, long)
	for offset := 0; offset < len(p.TCPData()); offset += size {
		parts = append(parts, p.AppendSegment([]byte{9}, offset, size)[1:])
	}
	return parts
}

// joinCopy returns what the kernel would make of Join's result.
func joinCopy(packets [][]byte) ([]byte, Joined) {
	packets = slices.Concat([][]byte{slices.Clone(packets[0])}, packets[1:])
	j, long := Join(packets), packets[0]
	for _, p := range packets[1:j.Packets] {
		long = append(long, p[j.DataAt:]...)
	}
	if j.Packets > 1 {
		FinishChecksum(long[j.TCPAt:], TCPChecksumAt)
	}
	return long, j
}

func TestSegmentsRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, size := rapid.SampledFrom(streams).Draw(t, "stream"), rapid.IntRange(1, 200).Draw(t, "size")
		data := rapid.SliceOfN(rapid.Byte(), 1, 900).Draw(t, "data")
		const all = tcpACK | tcpCWR | tcpPSH | tcpFIN
		if got, want := cut(t, s.packet(0, all, data), size), s.packets(data, size, tcpCWR, tcpPSH|tcpFIN); !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("cut into %x, want %x", got, want)
		}
		long, _ := joinCopy(s.packets(data, size, 0, tcpPSH))
		got, want := mustParse(t, long), mustParse(t, s.packet(0, tcpACK|tcpPSH, data))
		intact := got.intact()
		copy(got.Payload[TCPChecksumAt:], want.Payload[TCPChecksumAt:][:2]) // Zero can be written in two ways.
		if !intact || !bytes.Equal(got.Bytes, want.Bytes) {
			t.Fatalf("joined into %x, want %x", got.Bytes, want.Bytes)
		}
	})
}

func TestJoinStopsWhereItMust(t *testing.T) {
	for _, s := range streams {
		s.DontFragment = true
		data := make([]byte, 1400)
		plain := func(offset, size int) []byte { return s.packet(offset, tcpACK, data[:size]) }
		for name, c := range map[string]struct {
			packets [][]byte
			want    int
		}{
			"a short one":       {[][]byte{plain(0, 9), plain(9, 5), plain(14, 5)}, 2},
			"a longer one":      {[][]byte{plain(0, 9), plain(9, 10)}, 1},
			"a gap":             {[][]byte{plain(0, 9), plain(9, 9), plain(27, 9)}, 2},
			"a push":            {[][]byte{plain(0, 9), s.packet(9, tcpACK|tcpPSH, data[:9]), plain(18, 9)}, 2},
			"duplicate ACKs":    {[][]byte{plain(0, 0), plain(0, 0)}, 1},
			"the longest limit": {s.packets(make([]byte, 70_000), 1400, 0, 0), 46},
		} {
			if _, j := joinCopy(c.packets); j.Packets != c.want {
				t.Errorf("%s, %s: joined %d, want %d", s.Source, name, j.Packets, c.want)
			}
		}
	}
}

// checkJoin fails if cutting does not undo the joining, as for a packet that is damaged or of another flow.
func checkJoin(t rapid.TB, packets ...[]byte) {
	long, j := joinCopy(packets)
	if j.Packets == 1 {
		if !bytes.Equal(long, packets[0]) {
			t.Fatalf("%x became %x", packets[0], long)
		}
		return
	}
	for i, b := range cut(t, long, j.SegmentSize) {
		got, want := mustParse(t, b), mustParse(t, slices.Clone(packets[i]))
		if !want.intact() {
			t.Fatalf("joined the damaged %x", want.Bytes)
		}
		if want.Source.Is4() && want.Bytes[6]&(dontFragment>>8) != 0 {
			copy(want.Bytes[4:6], got.Bytes[4:])
		}
		if repair(got.Bytes); !bytes.Equal(got.Bytes, repair(want.Bytes)) {
			t.Fatalf("%x became %x", want.Bytes, got.Bytes)
		}
	}
}

func repair(b []byte) []byte {
	if p, err := Parse(b); err == nil {
		if p.Source.Is4() {
			putHeaderChecksum(b[:IPv4HeaderLen])
		}
		Header{Source: p.Source, Destination: p.Destination, Protocol: TCP}.putChecksum(p.Payload)
	}
	return b
}

func TestJoinHidesNoChangedBit(t *testing.T) {
	for _, s := range streams {
		for which := range 2 {
			for bit := range 8 * len(s.packet(0, 0, []byte("some"))) {
				packets := s.packets([]byte("somedata"), 4, 0, 0)
				packets[which][bit/8] ^= 1 << (bit % 8)
				checkJoin(t, packets...)
				repair(packets[which])
				checkJoin(t, packets...)
			}
		}
	}
}

func FuzzJoin(f *testing.F) {
	for _, s := range streams {
		packets := s.packets([]byte("somedata"), 4, 0, 0)
		f.Add(packets[0], packets[1])
	}
	f.Fuzz(func(t *testing.T, a, b []byte) {
		checkJoin(t, a, b)
		checkJoin(t, repair(slices.Clone(a)), repair(slices.Clone(b)))
	})
}
