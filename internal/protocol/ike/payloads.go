package ike

import (
	"encoding/binary"
	"slices"
)

// IdentityType says how to read an [Identity].
type IdentityType uint8

// The identity types of RFC 7296 3.5.
const (
	IDIPv4              IdentityType = 1
	IDFQDN              IdentityType = 2
	IDEmail             IdentityType = 3
	IDIPv6              IdentityType = 5
	IDDistinguishedName IdentityType = 9
	IDKey               IdentityType = 11
)

// Identity is an IDi or IDr payload.
type Identity struct {
	Type IdentityType `json:"type"`
	// Reserved is kept because AUTH covers it, whatever it holds.
	Reserved [3]byte `json:"reserved,omitzero"`
	Data     []byte  `json:"data"`
}

func readIdentity(r *reader) *Identity {
	id := &Identity{Type: IdentityType(r.uint8())}
	copy(id.Reserved[:], r.bytes(len(id.Reserved)))
	id.Data = r.rest()
	return id
}

func (id *Identity) marshal() []byte {
	if id == nil {
		return nil
	}
	return slices.Concat([]byte{byte(id.Type)}, id.Reserved[:], id.Data)
}

// EncodingX509 marks a DER certificate, or a request for one.
const EncodingX509 = 4

// Certificate is a CERT or CERTREQ payload.
type Certificate struct {
	Encoding uint8
	Data     []byte
}

func readCertificate(r *reader) Certificate {
	return Certificate{Encoding: r.uint8(), Data: r.rest()}
}

func (c Certificate) marshal() []byte { return append([]byte{c.Encoding}, c.Data...) }

// Proof is an AUTH payload.
type Proof struct {
	Method Method `json:"method"`
	Data   []byte `json:"data"`
}

func readProof(r *reader) *Proof {
	method := Method(r.uint8())
	r.bytes(3)
	return &Proof{Method: method, Data: r.rest()}
}

func (p *Proof) marshal() []byte {
	if p == nil {
		return nil
	}
	return append([]byte{byte(p.Method), 0, 0, 0}, p.Data...)
}

// KeyShare is a KE payload.
type KeyShare struct {
	Group Group
	Data  []byte
}

func readKeyShare(r *reader) *KeyShare {
	group := Group(r.uint16())
	r.bytes(2)
	return &KeyShare{Group: group, Data: r.rest()}
}

func (k *KeyShare) marshal() []byte {
	if k == nil {
		return nil
	}
	return slices.Concat(k.Group.marshal(), []byte{0, 0}, k.Data)
}

func (k *KeyShare) group() Group {
	if k == nil {
		return NoGroup
	}
	return k.Group
}

// Protocol is a kind of SA.
type Protocol uint8

// The protocols of RFC 7296 3.3.1, but for AH.
const (
	IKE Protocol = 1
	ESP Protocol = 3
)

const childSPILen = 4

// Delete closes the IKE SA that carries it, or the children on whose SPIs its sender receives.
type Delete struct {
	Protocol Protocol
	SPIs     []uint32
}

func readDelete(r *reader) Delete {
	deletion := Delete{Protocol: Protocol(r.uint8())}
	size, count := int(r.uint8()), int(r.uint16())
	spis := reader{data: r.bytes(size * count)}
	if deletion.Protocol == IKE {
		return deletion // some peers list the SPIs that the header already gives
	}
	r.require(count == 0 || size == childSPILen)
	for spis.more() {
		deletion.SPIs = append(deletion.SPIs, spis.uint32())
	}
	return deletion
}

func (d Delete) marshal() []byte {
	b := []byte{byte(d.Protocol), childSPILen}
	if d.Protocol == IKE {
		b[1] = 0
	}
	b = binary.BigEndian.AppendUint16(b, uint16(len(d.SPIs)))
	for _, spi := range d.SPIs {
		b = binary.BigEndian.AppendUint32(b, spi)
	}
	return b
}
