package gtpu

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func kinds(m *Message) (all []byte) {
	for kind := range m.Extensions() {
		all = append(all, kind)
	}
	return all
}

func TestAnyOptionalFlagAddsTheSameFourOctets(t *testing.T) {
	for flags := range byte(8) {
		b := unhex(t, "30ff0009 00000001 1234 56 c0 01abcd00 45")
		b[0] |= flags
		want := Message{Type: TypeGPDU, TEID: 1, Payload: b[12:]}
		if flags == 0 {
			want.Payload = b[8:]
		}
		if flags&flagSequence != 0 {
			want.HasSequence, want.Sequence = true, 0x1234
		}
		if flags&flagNPDU != 0 {
			want.HasNPDU, want.NPDU = true, 0x56
		}
		if flags&flagExtension != 0 {
			want.AddExtension(ExtensionPDCPNumber, []byte{0xab, 0xcd})
			want.Payload = b[16:]
		}
		if got, err := Parse(b); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("flags %03b: got %+v, %v; want %+v", flags, got, err, want)
		}
	}
}

func TestBadHeadersAreRefused(t *testing.T) {
	for wire, want := range map[string]error{
		"30ff0000 000000":                     ErrMalformed,
		"30ff0001 00000001":                   ErrMalformed,
		"32ff0003 00000001 000000 00":         ErrMalformed,
		"34ff0004 00000001 000000c0":          ErrMalformed,
		"34ff0008 00000001 000000c0 000000c0": ErrMalformed,
		"34ff0008 00000001 000000c0 02000000": ErrMalformed,
		"34ff0008 00000001 000000c0 010000c0": ErrMalformed,
		"40010004 00000100":                   ErrVersion,
		"20010000 00000000":                   ErrVersion,
	} {
		if _, err := Parse(unhex(t, wire)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", wire, err, want)
		}
	}
}

func TestOnlyExtensionsThatMustBeUnderstoodAreUnknown(t *testing.T) {
	for kind, want := range map[byte]bool{0x03: false, 0x20: false, 0x7f: false, 0x82: false, 0xc0: false, 0x81: true, 0xc1: true} {
		var m Message
		m.AddExtension(ExtensionUDPPort, nil)
		m.AddExtension(kind, nil)
		if m.HasUnknownExtension() != want {
			t.Errorf("type %#x: want unknown=%v", kind, want)
		}
	}
}

func TestErrorIndicationFromAPeer(t *testing.T) {
	for elements, ok := range map[string]bool{
		"10 00000007 85 0004 c0000201":                      true,
		"0e00 10 00000007 85 0004 c0000201 ff 0003 0001 09": true,
		"10 00000007":                       false,
		"10 00000007 85 0003 c00002":        false,
		"10 00000007 85 0010 c0000201":      false,
		"0100 10 00000007 85 0004 c0000201": false,
	} {
		m := Message{Type: TypeErrorIndication, Payload: unhex(t, elements)}
		teid, peer, err := m.LostTunnel()
		if (err == nil) != ok || ok && (teid != 7 || peer != netip.MustParseAddr("192.0.2.1")) {
			t.Errorf("%s: got %d, %s, %v", elements, teid, peer, err)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := Message{Type: Type(rapid.Byte().Draw(t, "type")), TEID: rapid.Uint32().Draw(t, "teid")}
		m.Payload = append([]byte{}, rapid.SliceOf(rapid.Byte()).Draw(t, "payload")...)
		plain := append(make([]byte, HeaderLen), m.Payload...)
		if PutGPDU(plain, m.TEID); !bytes.Equal(plain, GPDU(m.TEID, m.Payload)) {
			t.Fatalf("in place: %x", plain)
		}
		if m.HasSequence = rapid.Bool().Draw(t, "S"); m.HasSequence {
			m.Sequence = rapid.Uint16().Draw(t, "sequence")
		}
		if m.HasNPDU = rapid.Bool().Draw(t, "PN"); m.HasNPDU {
			m.NPDU = rapid.Byte().Draw(t, "N-PDU")
		}
		added := rapid.SliceOfN(rapid.ByteMin(1), 0, 4).Draw(t, "extensions")
		for _, kind := range added {
			m.AddExtension(kind, rapid.SliceOfN(rapid.Byte(), 0, 1018).Draw(t, "content"))
		}
		got, err := Parse(append(encode(m), "trailing"...))
		if err != nil || !reflect.DeepEqual(got, m) || !bytes.Equal(kinds(&got), added) {
			t.Fatalf("got %+v, %v; want %+v", got, err, m)
		}
	})
}

func TestSignallingRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		local, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
		teid := rapid.Uint32().Draw(t, "teid")
		m, _ := Parse(ErrorIndication(teid, local, 1))
		if gotTEID, peer, err := m.LostTunnel(); err != nil || gotTEID != teid || peer != local.Unmap() {
			t.Fatalf("got %d, %s, %v", gotTEID, peer, err)
		}
	})
	m, _ := Parse(SupportedExtensions())
	if list, err := m.ExtensionList(); err != nil || !bytes.Equal(list, understood) {
		t.Errorf("got %x, %v", list, err)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range [][]byte{
		GPDU(1, []byte{0x45}), EchoRequest(1), EchoResponse(1), EndMarker(1), SupportedExtensions(), ErrorIndication(1, netip.IPv6Loopback(), 9),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b)
		if err != nil {
			return
		}
		m.HasUnknownExtension()
		_, _, _ = m.LostTunnel()
		_, _ = m.ExtensionList()
		if again, err := Parse(encode(m)); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v became %+v, %v", m, again, err)
		}
	})
}
