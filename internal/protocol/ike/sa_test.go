package ike

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

var testSuite = Suite{Cipher: AES128GCM16, PRF: PRFSHA256, Group: Curve25519}

func newSAs(suite Suite, fragmentSize int) (initiator, responder *SA) {
	agreement := Agreement{InitiatorNonce: make([]byte, 16), ResponderNonce: make([]byte, 16), Secret: []byte("secret")}
	responder = NewSA(suite, 1, 2, agreement)
	agreement.Initiator = true
	initiator = NewSA(suite, 1, 2, agreement)
	initiator.FragmentSize, responder.FragmentSize = fragmentSize, fragmentSize
	return initiator, responder
}

var anySuite = rapid.Custom(func(t *rapid.T) Suite {
	all := Supported()
	suite := Suite{Cipher: rapid.SampledFrom(all.Ciphers).Draw(t, "cipher"), PRF: rapid.SampledFrom(all.PRFs).Draw(t, "prf")}
	if !suite.Cipher.AEAD() {
		suite.Integrity = rapid.SampledFrom(all.Integrities).Draw(t, "integrity")
	}
	return suite
})

// receiveAll gives the outcome of the last packet; those before it must leave the message incomplete.
func receiveAll(t failer, sa *SA, packets [][]byte) (*Message, error) {
	t.Helper()
	for _, packet := range packets[:len(packets)-1] {
		_, err := sa.Receive(packet)
		is(t, "a fragment", err, ErrIncomplete)
	}
	return sa.Receive(packets[len(packets)-1])
}

func TestProtectedRoundTripInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.OneOf(rapid.Just(0), rapid.IntRange(120, 600)).Draw(t, "fragment size")
		initiator, responder := newSAs(anySuite.Draw(t, "suite"), size)
		body := anyBody.Draw(t, "body")
		packets := rapid.Permutation(initiator.Request(Auth, body)).Draw(t, "order")
		for _, packet := range packets {
			if size > 0 && len(packet) > size {
				t.Fatalf("a packet has %d bytes", len(packet))
			}
		}
		damaged := slices.Clone(packets[0])
		damaged[rapid.IntRange(0, len(damaged)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "bits")
		if _, err := responder.Receive(damaged); err == nil || errors.Is(err, ErrIncomplete) {
			t.Fatal("a damaged packet was taken")
		}
		message, err := receiveAll(t, responder, slices.Concat(packets[:len(packets)/2], packets))
		is(t, "the last packet", err, nil)
		equal(t, "the body", message.Body, body)
	})
}

func TestWindow(t *testing.T) {
	initiator, responder := newSAs(testSuite, 100)
	large := Body{Vendors: [][]byte{make([]byte, 100)}}
	var requests, responses [][][]byte
	for range 2 {
		request := initiator.Request(Informational, large)
		_, err := initiator.Receive(request[0])
		is(t, "our own request, reflected", err, ErrWindow)
		_, err = receiveAll(t, responder, request)
		is(t, "the request", err, nil)
		response := responder.Respond(Informational, large)
		_, err = receiveAll(t, initiator, response)
		is(t, "the response", err, nil)
		requests, responses = append(requests, request), append(responses, response)
	}
	initiator.NextID++
	for what, c := range map[string]struct {
		at     *SA
		packet []byte
		want   error
	}{
		"the last request again": {responder, requests[1][0], ErrRepeated},
		"its second fragment":    {responder, requests[1][1], ErrIncomplete},
		"an older request":       {responder, requests[0][0], ErrWindow},
		"a request too early":    {responder, initiator.Request(Informational, Body{})[0], ErrWindow},
		"a response again":       {initiator, responses[1][0], ErrWindow},
		"a request in clear":     {responder, (&Message{Header: initiator.header(Informational, 3, false), Body: large}).Marshal(), ErrIntegrity},
	} {
		_, err := c.at.Receive(c.packet)
		is(t, what, err, c.want)
	}
}

func TestSmallerFragmentsStartReassemblyAgain(t *testing.T) {
	initiator, responder := newSAs(testSuite, 400)
	body := Body{Vendors: [][]byte{bytes.Repeat([]byte("abc"), 300)}}
	coarse := initiator.Request(Auth, body)
	initiator.FragmentSize = 200
	fine := initiator.Request(Auth, body)
	message, err := receiveAll(t, responder, slices.Concat(coarse[:2], fine[:1], coarse, fine[1:]))
	is(t, "the last fragment", err, nil)
	equal(t, "the body", message.Body, body)
}

func TestReassemblyIsBounded(t *testing.T) {
	for size, length := range map[int]int{1200: MaxMessageLen, 100: 40 * MaxFragments} {
		initiator, responder := newSAs(testSuite, size)
		var err error
		for _, packet := range initiator.Request(Auth, Body{Vendors: [][]byte{make([]byte, length)}}) {
			_, err = responder.Receive(packet)
		}
		is(t, "the last fragment", err, ErrTooLarge)
		equal(t, "bytes held", responder.request.size, 0)
	}
}

func FuzzReceive(f *testing.F) {
	suites := []Suite{testSuite, {Cipher: AES128CBC, Integrity: XCBC, PRF: PRFXCBC}}
	for _, suite := range suites {
		for _, size := range []int{0, 200} {
			initiator, _ := newSAs(suite, size)
			packet := initiator.Request(Auth, sampleBody())[0]
			f.Add(packet[16], packet[headerLen:])
		}
	}
	f.Fuzz(func(t *testing.T, first uint8, rest []byte) {
		for _, suite := range suites {
			initiator, responder := newSAs(suite, 0)
			packet := append(initiator.header(Auth, 1, false).marshal(payloadType(first), len(rest)), rest...)
			if message, err := responder.Receive(packet); err == nil {
				equal(t, "the only message that the keys have protected", message.Body, sampleBody())
			}
		}
	})
}
