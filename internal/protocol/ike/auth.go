package ike

import (
	"crypto/hmac"
	"slices"
)

// Method is a way to authenticate.
type Method uint8

// The methods of RFC 7296 3.8, RFC 4754 and RFC 7427.
const (
	MethodRSA       Method = 1
	MethodSharedKey Method = 2
	MethodECDSA256  Method = 9
	MethodECDSA384  Method = 10
	MethodECDSA521  Method = 11
	MethodSignature Method = 14
)

// Transcript is the IKE_SA_INIT exchange, which the AUTH payloads vouch for.
type Transcript struct {
	// Request and Response are the packets that made the SA, without a marker.
	Request, Response []byte
	Agreement
}

// InitiatorOctets is what the initiator's AUTH covers (RFC 7296 2.15).
func (sa *SA) InitiatorOctets(t *Transcript, id *Identity) []byte {
	return slices.Concat(t.Request, t.ResponderNonce, prfs[sa.Suite.PRF].sum(sa.initiatorAuthKey, id.marshal()))
}

// ResponderOctets is what the responder's AUTH covers.
func (sa *SA) ResponderOctets(t *Transcript, id *Identity) []byte {
	return slices.Concat(t.Response, t.InitiatorNonce, prfs[sa.Suite.PRF].sum(sa.responderAuthKey, id.marshal()))
}

// Prove makes the AUTH payload for a shared key, such as EAP's MSK (RFC 7296 2.16).
func (sa *SA) Prove(key, octets []byte) *Proof {
	prf := prfs[sa.Suite.PRF]
	return &Proof{Method: MethodSharedKey, Data: prf.sum(prf.sum(key, []byte("Key Pad for IKEv2")), octets)}
}

// Proves reports whether an AUTH payload was made with a shared key. No key proves nothing.
func (sa *SA) Proves(proof *Proof, key, octets []byte) bool {
	return proof != nil && proof.Method == MethodSharedKey && len(key) > 0 &&
		hmac.Equal(proof.Data, sa.Prove(key, octets).Data)
}
