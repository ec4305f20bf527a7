package aka

import (
	"bytes"
	"crypto/cipher"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

var malformedMessages = map[string]string{
	"no header":                  "0100",
	"half an attribute":          "010000 0b05",
	"an attribute of length 0":   "010000 c8000000",
	"an attribute past the end":  "010000 c8020000",
	"an unknown, not skippable":  "010000 7f010000",
	"a short AT_MAC":             "010000 0b020000 00000000",
	"a long AT_TRUST_IND":        "010000 8b020001 00000000",
	"a text past its attribute":  "050000 0e020005 61626364",
	"a RES past its attribute":   "010000 03020040 00000000",
	"a RES of 31 bits":           "010000 0302001f 00000000",
	"the same attribute twice":   "010000 87010000 87010000",
	"sixty-five of the unknowns": "010000" + strings.Repeat("c8010000", 65),
}

func parseData(data []byte) (Message, error) { return Parse(eap.Packet{Type: eap.TypeAKA, Data: data}) }

func sameAttributes(a, b Attributes) bool {
	return slices.EqualFunc(a, b, func(a, b Attribute) bool { return a.Type == b.Type && bytes.Equal(a.Content, b.Content) })
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	for name, data := range malformedMessages {
		if message, err := parseData(unhex(t, data)); err == nil {
			t.Errorf("%s: got %v", name, message)
		}
	}
}

func TestUnknownSkippableAttributesAreSkipped(t *testing.T) {
	message, err := parseData(unhex(t, "0c0000 c8020102 03040506 0c018000"))
	if err != nil || Notification(message.Number(AtNotification)) != NotifySuccess {
		t.Errorf("got %v and %v", message, err)
	}
}

func drawAttributes(t *rapid.T, label string, except ...AttributeType) Attributes {
	kinds := slices.DeleteFunc(slices.Sorted(maps.Keys(layouts)), func(kind AttributeType) bool { return slices.Contains(except, kind) })
	var list Attributes
	for _, kind := range rapid.SliceOfDistinct(rapid.SampledFrom(kinds), rapid.ID).Draw(t, label) {
		size := layouts[kind].size
		if size == anySize {
			size = rapid.IntRange(0, 60).Draw(t, "size")
			// Without an inner length, the content must fill the attribute.
			if filled, fills := map[lead]int{noLead: size&^3 + 2, reserved: size &^ 3}[layouts[kind].lead]; fills {
				size = filled
			}
		}
		list = append(list, Attribute{kind, rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "content")})
	}
	return list
}

func TestMessageRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := Message{Subtype(rapid.Byte().Draw(t, "subtype")), drawAttributes(t, "attributes")}
		got, err := parseData(sent.Bytes())
		if err != nil || got.Subtype != sent.Subtype || !sameAttributes(got.Attributes, sent.Attributes) {
			t.Fatalf("got %v and %v", got, err)
		}
	})
}

func TestProtectionRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keys, _ := deriveKeys(rapid.SampledFrom([]eap.Type{eap.TypeAKA, eap.TypeAKAPrime}).Draw(t, "method"), "id", nil, nil)
		hidden, extra := drawAttributes(t, "hidden", AtPadding), rapid.SliceOf(rapid.Byte()).Draw(t, "extra")
		packet := keys.seal(eap.Request, 1, Message{SubtypeChallenge, drawAttributes(t, "plain", AtMAC, AtIV, AtEncrData)}, hidden, extra)
		got, err := keys.open(packet, extra)
		got = slices.DeleteFunc(got, func(a Attribute) bool { return a.Type == AtPadding })
		if err != nil || !sameAttributes(got, hidden) {
			t.Fatalf("got %v and %v", got, err)
		}
		packet.Data[rapid.IntRange(0, len(packet.Data)-1).Draw(t, "byte")] ^= 1
		if _, err := keys.open(packet, extra); err == nil {
			t.Fatal("a changed packet passes")
		}
	})
}

func TestBadEncryptedDataIsRefused(t *testing.T) {
	keys, _ := deriveKeys(eap.TypeAKA, "id", nil, nil)
	iv, dirtyPadding := make([]byte, 16), unhex(t, "13010001 06030000 00000000 00000001")
	cipher.NewCBCEncrypter(keys.cipher(), iv).CryptBlocks(dirtyPadding, dirtyPadding)
	for name, attributes := range map[string]Attributes{
		"no IV":                 {{AtEncrData, make([]byte, 16)}},
		"an IV alone":           {{AtIV, iv}},
		"part of a block":       {{AtIV, iv}, {AtEncrData, make([]byte, 12)}},
		"padding that is not 0": {{AtIV, iv}, {AtEncrData, dirtyPadding}},
	} {
		if _, err := keys.open(keys.seal(eap.Response, 1, Message{SubtypeChallenge, attributes}, nil, nil), nil); err == nil {
			t.Errorf("%s passes", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(unhex(f, knownChallenge)[5:])
	f.Add(unhex(f, knownResponse)[5:])
	for _, data := range malformedMessages {
		f.Add(unhex(f, data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		message, err := parseData(data)
		if err != nil {
			return
		}
		if again, err := parseData(message.Bytes()); err != nil || !sameAttributes(again.Attributes, message.Attributes) {
			t.Errorf("%v comes back as %v and %v", message, again, err)
		}
	})
}
