// Package gtpu reads and writes GTP-U (TS 29.281).
package gtpu

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
)

// Port is GTP-U's UDP port.
const Port = 2152

// HeaderLen is the length of a header without optional fields.
const HeaderLen = 8

// Type is a message type.
type Type uint8

// The message types.
const (
	TypeEchoRequest         Type = 1
	TypeEchoResponse        Type = 2
	TypeErrorIndication     Type = 26
	TypeSupportedExtensions Type = 31
	TypeEndMarker           Type = 254
	TypeGPDU                Type = 255
)

// The extension header types that this package knows.
const (
	ExtensionUDPPort        = 0x40
	ExtensionLongPDCPNumber = 0x82
	ExtensionPDCPNumber     = 0xc0
)

// understood lists the extension headers that a receiver may pass over. The
// PDCP numbers matter only between radio nodes.
var understood = []byte{ExtensionUDPPort, ExtensionLongPDCPNumber, ExtensionPDCPNumber}

const (
	versionMask   = 0xf0
	version1      = 0x30 // With the protocol type that tells GTP from GTP'.
	flagExtension = 0x04
	flagSequence  = 0x02
	flagNPDU      = 0x01
	optionalLen   = 4
	// mustUnderstand is set in the type of an extension header that an endpoint may not skip.
	mustUnderstand = 0x80
)

// The reasons for which a message cannot be read.
var (
	ErrVersion   = errors.New("gtpu: not GTP version 1")
	ErrMalformed = errors.New("gtpu: malformed message")
)

// Message is a GTP-U message. After Parse, its slices point into the datagram.
type Message struct {
	Type                 Type
	TEID                 uint32
	HasSequence, HasNPDU bool
	Sequence             uint16
	NPDU                 uint8
	// Payload is a G-PDU's packet, or another message's information elements.
	Payload []byte
	// chain is empty, or runs from the first extension's type to the closing zero.
	chain []byte
}

// Parse reads a datagram without allocating. Bytes after the message are ignored.
func Parse(b []byte) (Message, error) {
	if len(b) < HeaderLen {
		return Message{}, ErrMalformed
	}
	flags := b[0]
	if flags&versionMask != version1 {
		return Message{}, ErrVersion
	}
	end := HeaderLen + int(binary.BigEndian.Uint16(b[2:]))
	if end > len(b) {
		return Message{}, ErrMalformed
	}
	m := Message{Type: Type(b[1]), TEID: binary.BigEndian.Uint32(b[4:]), Payload: b[HeaderLen:end]}
	// Any one flag brings all the optional fields, but only the flagged ones count (5.1).
	if flags&(flagExtension|flagSequence|flagNPDU) != 0 && !m.parseOptional(flags) {
		return Message{}, ErrMalformed
	}
	return m, nil
}

func (m *Message) parseOptional(flags byte) bool {
	b := m.Payload
	if len(b) < optionalLen {
		return false
	}
	if flags&flagSequence != 0 {
		m.HasSequence, m.Sequence = true, binary.BigEndian.Uint16(b)
	}
	if flags&flagNPDU != 0 {
		m.HasNPDU, m.NPDU = true, b[2]
	}
	end := optionalLen
	for flags&flagExtension != 0 && b[end-1] != 0 {
		if end == len(b) || b[end] == 0 || end+4*int(b[end]) > len(b) {
			return false
		}
		end += 4 * int(b[end])
		m.chain = b[optionalLen-1 : end]
	}
	m.Payload = b[end:]
	return true
}

// Extensions yields each extension header's type and content.
func (m *Message) Extensions() iter.Seq2[uint8, []byte] {
	return func(yield func(uint8, []byte) bool) {
		for rest := m.chain; len(rest) > 1; {
			size := 4 * int(rest[1])
			if !yield(rest[0], rest[2:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

// HasUnknownExtension reports whether an extension header must be understood
// and is not. The answer to such a message is SupportedExtensions (5.2.1).
func (m *Message) HasUnknownExtension() bool {
	for kind := range m.Extensions() {
		if kind&mustUnderstand != 0 && !slices.Contains(understood, kind) {
			return true
		}
	}
	return false
}

// AddExtension adds an extension header. Its content, of at most 1018 bytes, is padded with zeros.
func (m *Message) AddExtension(kind uint8, content []byte) {
	words := (len(content) + 2 + 3) / 4
	extension := make([]byte, 4*words+1)
	extension[0], extension[1] = kind, byte(words)
	copy(extension[2:], content)
	m.chain = slices.Concat(m.chain[:max(len(m.chain)-1, 0)], extension)
}

// Append appends the encoded message to b.
func (m *Message) Append(b []byte) []byte {
	flags := byte(version1)
	if m.HasSequence {
		flags |= flagSequence
	}
	if m.HasNPDU {
		flags |= flagNPDU
	}
	if len(m.chain) > 0 {
		flags |= flagExtension
	}
	start := len(b)
	b = append(b, flags, byte(m.Type), 0, 0)
	b = binary.BigEndian.AppendUint32(b, m.TEID)
	if flags != version1 {
		b = binary.BigEndian.AppendUint16(b, m.Sequence)
		b = append(b, m.NPDU)
		b = append(b, m.chain...)
		if len(m.chain) == 0 {
			b = append(b, 0)
		}
	}
	b = append(b, m.Payload...)
	binary.BigEndian.PutUint16(b[start+2:], uint16(len(b)-start-HeaderLen))
	return b
}

// PutGPDU makes b a G-PDU by filling in the HeaderLen bytes in front of its packet.
func PutGPDU(b []byte, teid uint32) {
	b[0], b[1] = version1, byte(TypeGPDU)
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)-HeaderLen))
	binary.BigEndian.PutUint32(b[4:], teid)
}
