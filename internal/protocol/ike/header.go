// Package ike is IKEv2 (RFC 7296), for either end and without sockets or goroutines.
//
// It has three layers. A [Message] is the wire format. An [SA] protects
// messages, fragments them and keeps their ids in order. A [Session] is an
// authenticated SA with its children, and runs their rekeying and deletion.
// IKE_SA_INIT and IKE_AUTH are policy more than protocol, so they are left to
// the caller, with [Policy], [KeyExchange] and [Signer] to build them from.
package ike

import (
	"encoding/binary"
	"errors"
)

// The standard's UDP ports.
const (
	Port    = 500
	NATPort = 4500
)

const (
	headerLen    = 28
	majorVersion = 2

	flagInitiator = 0x08
	flagResponse  = 0x20
)

// Exchange is a kind of request and its response.
type Exchange uint8

// The exchanges of RFC 7296 3.1.
const (
	SAInit Exchange = iota + 34
	Auth
	CreateChildSA
	Informational
)

// ErrHeader says that a datagram is no IKE message.
var ErrHeader = errors.New("ike: malformed header")

// Header starts every message.
type Header struct {
	InitiatorSPI, ResponderSPI uint64
	Exchange                   Exchange
	// FromInitiator marks messages from the end that made the IKE SA.
	FromInitiator bool
	Response      bool
	ID            uint32
}

// ParseHeader reads a header. For a later major version it returns the header
// together with [InvalidMajorVersion].
func ParseHeader(packet []byte) (Header, error) {
	if len(packet) < headerLen || int64(binary.BigEndian.Uint32(packet[24:])) != int64(len(packet)) {
		return Header{}, ErrHeader
	}
	header := Header{
		InitiatorSPI:  binary.BigEndian.Uint64(packet),
		ResponderSPI:  binary.BigEndian.Uint64(packet[8:]),
		Exchange:      Exchange(packet[18]),
		FromInitiator: packet[19]&flagInitiator != 0,
		Response:      packet[19]&flagResponse != 0,
		ID:            binary.BigEndian.Uint32(packet[20:]),
	}
	switch version := packet[17] >> 4; {
	case version < majorVersion || header.InitiatorSPI == 0:
		return Header{}, ErrHeader
	case version > majorVersion:
		return header, InvalidMajorVersion
	}
	return header, nil
}

// ReceiverSPI is the SPI that the receiver of this message chose.
func (h Header) ReceiverSPI() uint64 {
	if h.FromInitiator {
		return h.ResponderSPI
	}
	return h.InitiatorSPI
}

// Reply is the header of the response to this request.
func (h Header) Reply() Header {
	h.FromInitiator, h.Response = !h.FromInitiator, true
	return h
}

// marshal gives a buffer that holds the header and has room for the rest.
func (h Header) marshal(first payloadType, rest int) []byte {
	var flags byte
	if h.FromInitiator {
		flags |= flagInitiator
	}
	if h.Response {
		flags |= flagResponse
	}
	b := make([]byte, 0, headerLen+rest)
	b = binary.BigEndian.AppendUint64(b, h.InitiatorSPI)
	b = binary.BigEndian.AppendUint64(b, h.ResponderSPI)
	b = append(b, byte(first), majorVersion<<4, byte(h.Exchange), flags)
	b = binary.BigEndian.AppendUint32(b, h.ID)
	return binary.BigEndian.AppendUint32(b, uint32(headerLen+rest))
}

func firstPayload(packet []byte) payloadType { return payloadType(packet[16]) }
