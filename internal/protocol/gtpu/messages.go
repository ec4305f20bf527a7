package gtpu

import (
	"encoding/binary"
	"net/netip"
)

// The information elements (8.1).
const (
	elementRecovery      = 14
	elementTEID          = 16
	elementPeerAddress   = 133
	elementExtensionList = 141
	// From this type on, an element carries its length.
	firstWithLength = 128
)

// GPDU wraps a copy of a packet.
func GPDU(teid uint32, packet []byte) []byte {
	return encode(Message{Type: TypeGPDU, TEID: teid, Payload: packet})
}

// EchoRequest builds an Echo Request (7.2.1).
func EchoRequest(sequence uint16) []byte {
	return encode(Message{Type: TypeEchoRequest, HasSequence: true, Sequence: sequence})
}

// EchoResponse answers the request with that sequence number. In GTP-U the restart counter is always zero (7.2.2).
func EchoResponse(sequence uint16) []byte {
	return encode(Message{Type: TypeEchoResponse, HasSequence: true, Sequence: sequence, Payload: []byte{elementRecovery, 0}})
}

// SupportedExtensions builds a Supported Extension Headers Notification (7.2.3).
func SupportedExtensions() []byte {
	list := append([]byte{elementExtensionList, byte(len(understood))}, understood...)
	return encode(Message{Type: TypeSupportedExtensions, HasSequence: true, Payload: list})
}

// ErrorIndication says that a G-PDU which came from sourcePort to the address
// local named an unknown TEID. It goes to the sender's standard port (7.3.1, 4.4.2.4).
func ErrorIndication(teid uint32, local netip.Addr, sourcePort uint16) []byte {
	address := local.Unmap().AsSlice()
	elements := binary.BigEndian.AppendUint32([]byte{elementTEID}, teid)
	elements = append(elements, elementPeerAddress, 0, byte(len(address)))
	m := Message{Type: TypeErrorIndication, HasSequence: true, Payload: append(elements, address...)}
	m.AddExtension(ExtensionUDPPort, binary.BigEndian.AppendUint16(nil, sourcePort))
	return encode(m)
}

// EndMarker builds the last message of a tunnel (7.3.2).
func EndMarker(teid uint32) []byte {
	return encode(Message{Type: TypeEndMarker, TEID: teid})
}

func encode(m Message) []byte { return m.Append(nil) }

// LostTunnel reads an Error Indication: the TEID that its sender does not know, and the sender's tunnel address.
func (m *Message) LostTunnel() (teid uint32, peer netip.Addr, err error) {
	id, hasID := m.element(elementTEID)
	address, _ := m.element(elementPeerAddress)
	peer, hasPeer := netip.AddrFromSlice(address)
	if m.Type != TypeErrorIndication || !hasID || !hasPeer {
		return 0, netip.Addr{}, ErrMalformed
	}
	return binary.BigEndian.Uint32(id), peer.Unmap(), nil
}

// ExtensionList reads the types in a Supported Extension Headers Notification.
func (m *Message) ExtensionList() ([]byte, error) {
	list, ok := m.element(elementExtensionList)
	if m.Type != TypeSupportedExtensions || !ok {
		return nil, ErrMalformed
	}
	return list, nil
}

// element returns the value of the first element of a type.
func (m *Message) element(wanted byte) ([]byte, bool) {
	for b := m.Payload; len(b) >= 2; {
		var start, size int
		switch kind := b[0]; {
		case kind == elementRecovery:
			start, size = 1, 1
		case kind == elementTEID:
			start, size = 1, 4
		case kind == elementExtensionList:
			start, size = 2, int(b[1])
		case kind >= firstWithLength && len(b) >= 3:
			start, size = 3, int(binary.BigEndian.Uint16(b[1:]))
		default:
			return nil, false // There is no telling where it ends.
		}
		if start+size > len(b) {
			return nil, false
		}
		if b[0] == wanted {
			return b[start : start+size], true
		}
		b = b[start+size:]
	}
	return nil, false
}
