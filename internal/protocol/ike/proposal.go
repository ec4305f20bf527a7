package ike

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// TransformType is a kind of algorithm.
type TransformType uint8

// The transform types of RFC 7296 3.3.2.
const (
	TransformEncryption TransformType = iota + 1
	TransformPRF
	TransformIntegrity
	TransformGroup
	TransformESN
)

const (
	moreProposals  = 2
	moreTransforms = 3

	attributeShort     = 0x8000
	attributeKeyLength = attributeShort | 14
)

// Proposal offers any one transform of each type that it lists.
type Proposal struct {
	Number     uint8       `json:"number"`
	Protocol   Protocol    `json:"protocol"`
	SPI        []byte      `json:"spi"`
	Transforms []Transform `json:"transforms"`
}

// Transform is one algorithm.
type Transform struct {
	Type    TransformType `json:"type"`
	ID      uint16        `json:"id"`
	KeyBits uint16        `json:"key_bits,omitempty"`
	// Foreign marks an attribute that is not understood, which rules the transform out (RFC 7296 3.3.6).
	Foreign bool `json:"-"`
}

func readProposals(r *reader) []Proposal {
	var proposals []Proposal
	for r.more() {
		_, _, content := r.element()
		proposal := Proposal{Number: content.uint8(), Protocol: Protocol(content.uint8())}
		size, count := int(content.uint8()), int(content.uint8())
		proposal.SPI = content.bytes(size)
		for content.more() {
			proposal.Transforms = append(proposal.Transforms, readTransform(content))
		}
		r.require(content.done() && len(proposal.Transforms) == count)
		proposals = append(proposals, proposal)
	}
	return proposals
}

func readTransform(r *reader) Transform {
	_, _, content := r.element()
	transform := Transform{Type: TransformType(content.uint8())}
	content.uint8()
	transform.ID = content.uint16()
	for content.more() {
		kind, value := content.uint16(), content.uint16()
		if kind == attributeKeyLength {
			transform.KeyBits = value
			continue
		}
		transform.Foreign = true
		if kind&attributeShort == 0 {
			content.bytes(int(value))
		}
	}
	r.require(content.done())
	return transform
}

func marshalProposals(proposals []Proposal) []byte {
	var b []byte
	for i, p := range proposals {
		content := append([]byte{p.Number, byte(p.Protocol), byte(len(p.SPI)), byte(len(p.Transforms))}, p.SPI...)
		for j, transform := range p.Transforms {
			content = appendElement(content, unlessLast(moreTransforms, j, p.Transforms), 0, transform.marshal())
		}
		b = appendElement(b, unlessLast(moreProposals, i, proposals), 0, content)
	}
	return b
}

func unlessLast[T any](more uint8, i int, list []T) uint8 {
	if i == len(list)-1 {
		return 0
	}
	return more
}

func (t Transform) marshal() []byte {
	b := binary.BigEndian.AppendUint16([]byte{byte(t.Type), 0}, t.ID)
	if t.KeyBits != 0 {
		b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, attributeKeyLength), t.KeyBits)
	}
	return b
}

// String names the algorithms as the settings do.
func (p Proposal) String() string {
	names := make([]string, len(p.Transforms))
	for i, transform := range p.Transforms {
		names[i] = transform.String()
	}
	return strings.Join(names, "/")
}

func (t Transform) String() string {
	switch t.Type {
	case TransformEncryption:
		return Cipher{t.ID, t.KeyBits}.String()
	case TransformPRF:
		return "prf-" + PRF(t.ID).String()
	case TransformIntegrity:
		return Integrity(t.ID).String()
	case TransformGroup:
		return Group(t.ID).String()
	case TransformESN:
		return fmt.Sprintf("esn%d", t.ID)
	}
	return fmt.Sprintf("type%d-%d", t.Type, t.ID)
}
