package ike

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func anyBytes(least, most int) *rapid.Generator[[]byte] {
	return listOf(rapid.Byte(), least, most)
}

// listOf gives nil for an empty list, as the parser does.
func listOf[T any](item *rapid.Generator[T], least, most int) *rapid.Generator[[]T] {
	return rapid.Map(rapid.SliceOfN(item, least, most), func(list []T) []T { return append([]T(nil), list...) })
}

func anyOf[T any](t *rapid.T) T { return rapid.Make[T]().Draw(t, "field") }

var (
	anyData     = anyBytes(0, 40)
	anyIdentity = rapid.Ptr(rapid.Custom(func(t *rapid.T) Identity {
		return Identity{anyOf[IdentityType](t), anyOf[[3]byte](t), anyData.Draw(t, "name")}
	}), true)
	anyCertificate = rapid.Custom(func(t *rapid.T) Certificate { return Certificate{anyOf[uint8](t), anyBytes(0, 400).Draw(t, "der")} })
	anySelector    = rapid.Custom(func(t *rapid.T) Selector {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		first, _ := netip.AddrFromSlice(anyBytes(size, size).Draw(t, "first"))
		last, _ := netip.AddrFromSlice(anyBytes(size, size).Draw(t, "last"))
		return Selector{anyOf[uint8](t), anyOf[uint16](t), anyOf[uint16](t), first, last}
	})
	anyProposal = rapid.Custom(func(t *rapid.T) Proposal {
		transform := rapid.Custom(func(t *rapid.T) Transform {
			return Transform{Type: anyOf[TransformType](t), ID: anyOf[uint16](t), KeyBits: anyOf[uint16](t)}
		})
		return Proposal{anyOf[uint8](t), anyOf[Protocol](t), anyBytes(0, 8).Draw(t, "spi"), listOf(transform, 0, 6).Draw(t, "transforms")}
	})
	anyConfig = rapid.Ptr(rapid.Custom(func(t *rapid.T) Config {
		attribute := rapid.Custom(func(t *rapid.T) Attribute {
			return Attribute{anyOf[AttributeType](t) & MaxAttributeType, anyData.Draw(t, "value")}
		})
		return Config{anyOf[ConfigType](t), listOf(attribute, 0, 5).Draw(t, "attributes")}
	}), true)
	anyNotify = rapid.Custom(func(t *rapid.T) Notify {
		kind := rapid.OneOf(rapid.Make[NotifyType](), rapid.SampledFrom([]NotifyType{Cookie, RekeySA})).Draw(t, "type")
		return Notify{kind, anyOf[Protocol](t), anyBytes(0, 8).Draw(t, "spi"), anyData.Draw(t, "data")}
	})
	anyDelete = rapid.OneOf(rapid.Just(Delete{Protocol: IKE}), rapid.Custom(func(t *rapid.T) Delete {
		return Delete{ESP, listOf(rapid.Uint32(), 0, 4).Draw(t, "spis")}
	}))
	anyBody = rapid.Custom(func(t *rapid.T) Body {
		body := Body{
			IDi: anyIdentity.Draw(t, "IDi"), IDr: anyIdentity.Draw(t, "IDr"), EAP: anyData.Draw(t, "EAP"), Config: anyConfig.Draw(t, "CP"),
			Certificates: listOf(anyCertificate, 0, 3).Draw(t, "CERT"), CertRequests: listOf(anyCertificate, 0, 2).Draw(t, "CERTREQ"),
			Proposals: listOf(anyProposal, 0, 3).Draw(t, "SA"), Deletes: listOf(anyDelete, 0, 2).Draw(t, "D"),
			TSi: listOf(anySelector, 0, 3).Draw(t, "TSi"), TSr: listOf(anySelector, 0, 3).Draw(t, "TSr"),
			Notifies: listOf(anyNotify, 0, 4).Draw(t, "N"), Vendors: listOf(anyData, 0, 2).Draw(t, "V"),
		}
		if anyOf[bool](t) {
			body.Auth = &Proof{anyOf[Method](t), anyData.Draw(t, "AUTH")}
			body.KE, body.Nonce = &KeyShare{anyOf[Group](t), anyData.Draw(t, "KE")}, anyBytes(minNonceLen, maxNonceLen).Draw(t, "nonce")
			body.Unknown = []Payload{{Type: rapid.Uint8Min(54).Draw(t, "type"), Data: anyData.Draw(t, "unknown")}}
		}
		return body
	})
)

func TestMessageRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		message := &Message{Header: anyOf[Header](t), Body: anyBody.Draw(t, "body")}
		message.InitiatorSPI |= 1
		parsed, err := Parse(message.Marshal())
		is(t, "parsing", err, nil)
		equal(t, "the message", parsed, message)
	})
}

func sampleBody() Body {
	body := Body{
		IDi: &Identity{Type: IDEmail, Data: []byte("0001@example")}, Auth: &Proof{MethodSharedKey, []byte{1}}, EAP: []byte{3, 1, 0, 4},
		Certificates: []Certificate{{EncodingX509, []byte{0x30}}}, Config: &Config{ConfigRequest, []Attribute{{Type: IPv4Address}}},
		Proposals: Supported().Offer(ESP, ChildSPI(300)), KE: &KeyShare{Curve25519, slices.Repeat([]byte{9}, 32)}, Nonce: make([]byte, 16),
		TSi: []Selector{AllIPv4, AllIPv6}, TSr: []Selector{AllIPv4}, Deletes: []Delete{{ESP, []uint32{300}}},
	}
	body.AddDeviceIdentity("123456789123456")
	body.AddSignatureHashes()
	body.AddNATDetection(Header{}, Path{}, false)
	return body
}

func FuzzParse(f *testing.F) {
	body := sampleBody()
	first, chain := body.chain()
	f.Add(uint8(first), chain)
	f.Add(uint8(payloadNotify), []byte{0, 0, 0, 8, 0, 0, 0x40, 0})
	f.Fuzz(func(t *testing.T, first uint8, chain []byte) {
		_, _ = Parse(chain)
		message, err := Parse(append(Header{InitiatorSPI: 1}.marshal(payloadType(first), len(chain)), chain...))
		is(t, "the header", err, nil)
		message.DeviceIdentity()
		message.SignatureHashes()
		message.WantedGroup()
		message.DetectNAT(Path{})
		Narrow(message.TSi, []Selector{AllIPv4, AllIPv6})
		_, _ = Supported().ChooseInitial(&message.Body)
		_, _ = Supported().ChooseFirstChild(message.Proposals)
		if message.Fault == nil && len(chain) < 30_000 && message.Unknown == nil {
			again, _ := Parse(message.Marshal())
			equal(t, "what was read, written and read again", again.Marshal(), message.Marshal())
		}
	})
}

func TestEveryTruncationIsAFault(t *testing.T) {
	whole := (&Message{Header: Header{InitiatorSPI: 1}, Body: sampleBody()}).Marshal()
	for length := range whole {
		cut := slices.Clone(whole[:length])
		_, err := Parse(cut)
		is(t, "a wrong length", err, ErrHeader)
		if length >= headerLen {
			binary.BigEndian.PutUint32(cut[24:], uint32(length))
			message, _ := Parse(cut)
			is(t, "a cut payload", message.Err(), InvalidSyntax)
		}
	}
}

func TestTooManyPayloadsAreAFault(t *testing.T) {
	message, _ := Parse((&Message{Header: Header{InitiatorSPI: 1}, Body: Body{Vendors: make([][]byte, maxPayloads+1)}}).Marshal())
	is(t, "the message", message.Err(), InvalidSyntax)
}

func TestACookieGoesFirst(t *testing.T) {
	body := sampleBody()
	body.Notifies = []Notify{{Type: Cookie, Data: []byte{1}}}
	equal(t, "the first payload", body.payloads()[0], Payload{Type: uint8(payloadNotify), Data: []byte{0, 0, 0x40, 0x06, 1}})
}

// The encodings are those of Android's Ike3gppDeviceIdentityUtilsTest.
func TestDeviceIdentity(t *testing.T) {
	for digits, encoded := range map[string]string{"123456789123456": "00090121436587193254f6", "1234567891234567": "0009022143658719325476"} {
		var body Body
		body.AddDeviceIdentity(digits)
		equal(t, "the encoding", body.Notifies, []Notify{{Type: 41101, Data: unhex(encoded)}})
		equal(t, "the digits", body.DeviceIdentity(), digits)
	}
	for encoded, digits := range map[string]string{
		"00090121436587193254ff": "12345678912345", "00080121436587193254": "12345678912345",
		"000101": "", "": "", "00090321436587193254f6": "", "000901214365871a3254f6": "", "000a022143658719325476ff": "",
	} {
		body := Refuse(DeviceIdentity, unhex(encoded)...)
		equal(t, encoded, body.DeviceIdentity(), digits)
	}
}

func TestNarrow(t *testing.T) {
	of := func(prefix string) Selector { return SelectorOf(netip.MustParsePrefix(prefix)) }
	own := []Selector{of("10.0.0.7/32"), of("2001:db8:1::/64")}
	trigger := Selector{17, 5060, 5060, own[0].First, own[0].Last}
	equal(t, "the end of a /64", own[1].Last.String(), "2001:db8:1:0:ffff:ffff:ffff:ffff")
	equal(t, "everything", Narrow([]Selector{AllIPv4, AllIPv6}, own), own)
	equal(t, "one version", Narrow([]Selector{AllIPv6}, own), own[1:])
	equal(t, "a trigger before the rest", Narrow([]Selector{trigger, AllIPv4, AllIPv4}, own), own[:1])
	equal(t, "ports", Narrow([]Selector{trigger}, own), []Selector{trigger})
	equal(t, "less than allowed", Narrow([]Selector{of("2001:db8:1::5/128")}, own), []Selector{of("2001:db8:1::5/128")})
	equal(t, "another's address", Narrow([]Selector{of("10.0.0.8/31"), of("::ffff:10.0.0.7/128")}, own), nil)
}
