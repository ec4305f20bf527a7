package ike

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestSignatures(t *testing.T) {
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	is(t, "making a key", err, nil)
	keys := map[Method]crypto.Signer{MethodRSA: rsaKey}
	for method, curve := range map[Method]elliptic.Curve{MethodECDSA256: elliptic.P256(), MethodECDSA384: elliptic.P384(), MethodECDSA521: elliptic.P521()} {
		keys[method], err = ecdsa.GenerateKey(curve, rand.Reader)
		is(t, "making a key", err, nil)
	}
	octets := []byte("signed octets")
	for classic, key := range keys {
		signer, err := NewSigner(key)
		is(t, "the signer", err, nil)
		// The announcements are: SHA-1 alone, then each of SHA-256, SHA-384 and SHA-512.
		for id, want := range map[byte]Method{1: classic, 2: MethodSignature, 3: MethodSignature, 4: MethodSignature} {
			announcement := Refuse(SignatureHashAlgorithms, 0, id)
			proof, err := signer.Sign(octets, announcement.SignatureHashes())
			is(t, "signing", err, nil)
			equal(t, "the method", proof.Method, want)
			is(t, "verifying", proof.Verify(key.Public(), octets), nil)
			is(t, "other octets", proof.Verify(key.Public(), octets[1:]), ErrSignature)
			proof.Data = proof.Data[:min(len(proof.Data), 5)]
			is(t, "a cut signature", proof.Verify(key.Public(), octets), ErrSignature)
		}
	}
	if _, err := NewSigner(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))); err == nil {
		t.Error("an Ed25519 key was taken")
	}
}

// The key and the signature are those of RFC 4754 section 8.1. Its sample payload is not used: it has the method in a reserved byte.
func TestECDSAMatchesRFC4754(t *testing.T) {
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), unhex("dc51d3866a15bacde33d96f992fca99da7e6ef0934e7097559c27f1614c88a7f"))
	is(t, "the key", err, nil)
	proof := Proof{MethodECDSA256, unhex("cb28e0999b9c7715fd0a80d8e47a77079716cbbf917dd72e97566ea1c066957c" +
		"86fa3bb4e26cad5bf90b7f81899256ce7594bb1ea0c89212748bff3b3d5b0315")}
	is(t, "the signature", proof.Verify(key.Public(), []byte("abc")), nil)
}

func TestSharedKeyProofsAreBoundToKeyRoleAndIdentity(t *testing.T) {
	initiator, responder := newSAs(testSuite, 0)
	transcript, id, key := &Transcript{}, &Identity{Type: IDEmail, Data: []byte("phone")}, []byte("msk")
	octets := responder.InitiatorOctets(transcript, id)
	proof := initiator.Prove(key, initiator.InitiatorOctets(transcript, id))
	equal(t, "the right key, another, none, the other role, another identity", []bool{
		responder.Proves(proof, key, octets),
		responder.Proves(proof, key[1:], octets),
		responder.Proves(initiator.Prove(nil, octets), nil, octets),
		responder.Proves(proof, key, responder.ResponderOctets(transcript, id)),
		responder.Proves(proof, key, responder.InitiatorOctets(transcript, &Identity{Type: IDFQDN, Data: id.Data})),
	}, []bool{true, false, false, false, false})
}

// The vector is that of Android's IkeNotifyPayloadTest.
func TestNATHashMatchesAndroid(t *testing.T) {
	hash := natHash(Header{InitiatorSPI: 0x5f54bf6d8b48e6e1}, netip.MustParseAddrPort("10.80.80.13:500"))
	equal(t, "the hash", hash, unhex("e54f73b7d83f6beb881eab2051d8663f421d10b0"))
}

func TestNATDetection(t *testing.T) {
	phone, gateway, nat := netip.MustParseAddrPort("10.0.0.2:500"), netip.MustParseAddrPort("192.0.2.1:500"), netip.MustParseAddrPort("10.0.0.2:501")
	var honest, forced, silent Message
	honest.AddNATDetection(honest.Header, Path{phone, gateway}, false)
	forced.AddNATDetection(forced.Header, Path{phone, gateway}, true)
	equal(t, "no NAT", honest.DetectNAT(Path{gateway, phone}), NAT{Supported: true})
	equal(t, "the phone behind one", honest.DetectNAT(Path{gateway, nat}), NAT{Supported: true, Remote: true})
	equal(t, "the gateway behind one", honest.DetectNAT(Path{nat, phone}), NAT{Supported: true, Local: true})
	equal(t, "a pretended one", forced.DetectNAT(Path{gateway, phone}), NAT{Supported: true, Remote: true})
	equal(t, "no hashes", silent.DetectNAT(Path{gateway, phone}), NAT{})

	strict := Refuse(NoNATsAllowed, 10, 0, 0, 2, 192, 0, 2, 1, 1, 244, 1, 244)
	equal(t, "NO_NATS_ALLOWED", []bool{strict.ForbidsPath(Path{gateway, phone}), strict.ForbidsPath(Path{gateway, nat})}, []bool{false, true})
}

func TestACookieLastsOneToTwoMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cookies, from := NewCookies(), netip.MustParseAddr("192.0.2.7")
		request := &Message{Header: Header{InitiatorSPI: 1}, Body: Body{Nonce: NewNonce()}}
		request.Notifies = []Notify{*cookies.Demand(request, from)}
		time.Sleep(time.Minute)
		equal(t, "after a minute", cookies.Demand(request, from), nil)
		equal(t, "from elsewhere", cookies.Demand(request, from.Next()).Type, Cookie)
		time.Sleep(time.Minute)
		equal(t, "after two", cookies.Demand(request, from).Type, Cookie)
	})
}
