package eap

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

var malformed = map[string][]byte{
	"nothing":                    {},
	"half a header":              {1, 1, 0},
	"an unknown code":            {9, 1, 0, 4},
	"a request without type":     {1, 1, 0, 4, 1},
	"a length beyond the end":    {2, 1, 0, 6, 1},
	"a length within the header": {3, 1, 0, 3},
	"a success with data":        {3, 1, 0, 5, 0},
}

func TestMalformedPacketsAreRefused(t *testing.T) {
	for name, raw := range malformed {
		if packet, err := Parse(raw); err == nil {
			t.Errorf("%s: got %+v", name, packet)
		}
	}
}

func TestLinkPaddingIsIgnored(t *testing.T) {
	packet, err := Parse([]byte{2, 7, 0, 7, 1, 'm', 'e', 0, 0, 0})
	if err != nil || packet.Code != Response || packet.Identifier != 7 || packet.Type != TypeIdentity || string(packet.Data) != "me" {
		t.Errorf("got %+v and %v", packet, err)
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := Packet{Code: Code(rapid.ByteRange(1, 4).Draw(t, "code")), Identifier: rapid.Byte().Draw(t, "identifier")}
		if sent.hasType() {
			sent.Type, sent.Data = Type(rapid.Byte().Draw(t, "type")), rapid.SliceOf(rapid.Byte()).Draw(t, "data")
		}
		got, err := Parse(sent.Bytes())
		if err != nil || got.Code != sent.Code || got.Identifier != sent.Identifier || got.Type != sent.Type || !bytes.Equal(got.Data, sent.Data) {
			t.Fatalf("got %+v and %v", got, err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add([]byte{2, 7, 0, 7, 1, 'm', 'e', 0})
	for _, raw := range malformed {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if packet, err := Parse(raw); err == nil && !bytes.HasPrefix(raw, packet.Bytes()) {
			t.Errorf("% x is written back as % x", raw, packet.Bytes())
		}
	})
}
