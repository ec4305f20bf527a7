package gre

import (
	"bytes"
	"encoding/hex"
	"errors"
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

// These are spelled out from the diagram in RFC 2890 2.
var examples = map[string]Packet{
	"0000 0800 45":                   {Type: TypeIPv4, Payload: []byte{0x45}},
	"2000 86dd 01020304 60":          {Type: TypeIPv6, HasKey: true, Key: 0x01020304, Payload: []byte{0x60}},
	"3000 8881 00000001 00000002 7e": {Type: 0x8881, HasKey: true, Key: 1, HasSequence: true, Sequence: 2, Payload: []byte{0x7e}},
	"b000 0800 02fc0000 00000001 00000002 45": {
		Type: TypeIPv4, HasChecksum: true, HasKey: true, Key: 1, HasSequence: true, Sequence: 2, Payload: []byte{0x45},
	},
}

func TestExamples(t *testing.T) {
	for text, want := range examples {
		wire := unhex(t, text)
		if got, err := Parse(wire); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
		if got := want.Append(nil); !bytes.Equal(got, wire) {
			t.Errorf("got %x, want %s", got, text)
		}
		for n := range len(wire) - len(want.Payload) {
			if _, err := Parse(wire[:n]); !errors.Is(err, ErrMalformed) {
				t.Errorf("%s cut to %d bytes: %v", text, n, err)
			}
		}
	}
}

func TestReservedBitsAreRefusedOrIgnored(t *testing.T) {
	for bit, refused := range map[int]bool{1: true, 4: true, 5: true, 6: false, 9: false, 12: false, 13: true, 14: true, 15: true} {
		wire := unhex(t, "2000 0800 00000001 45")
		wire[bit/8] |= 0x80 >> (bit % 8)
		if _, err := Parse(wire); (err != nil) != refused {
			t.Errorf("bit %d: %v", bit, err)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := Packet{
			Type: rapid.Uint16().Draw(t, "type"), Payload: rapid.SliceOfN(rapid.Byte(), 1, 99).Draw(t, "payload"),
			HasChecksum: rapid.Bool().Draw(t, "C"), HasKey: rapid.Bool().Draw(t, "K"), HasSequence: rapid.Bool().Draw(t, "S"),
		}
		if want.HasKey {
			want.Key = rapid.Uint32().Draw(t, "key")
		}
		if want.HasSequence {
			want.Sequence = rapid.Uint32().Draw(t, "sequence")
		}
		wire := want.Append([]byte{9})[1:]
		if got, err := Parse(wire); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
		wire[len(wire)-1] ^= 1
		if _, err := Parse(wire); errors.Is(err, ErrChecksum) != want.HasChecksum {
			t.Fatalf("with a damaged payload: %v", err)
		}
	})
}

func TestPutHeaderNamesTheIPVersion(t *testing.T) {
	for _, text := range []string{"2000 0800 01020304 45", "2000 86dd 01020304 60"} {
		want := unhex(t, text)
		got := append(bytes.Repeat([]byte{0xff}, HeaderLen), want[HeaderLen])
		PutHeader(got, 0x01020304)
		if p, _ := Parse(got); !bytes.Equal(got, want) || !p.CarriesIP() {
			t.Errorf("got %x, want %s", got, text)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range examples {
		f.Add(unhex(f, text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(p.Append(nil)); err != nil || !reflect.DeepEqual(again, p) || again.CarriesIP() != p.CarriesIP() {
			t.Fatalf("%+v became %+v, %v", p, again, err)
		}
	})
}
