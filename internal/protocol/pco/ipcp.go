package pco

import (
	"encoding/binary"
	"iter"
	"net/netip"
)

// Packet codes (RFC 1661 5) and options (RFC 1877 1.1, 1.3).
const (
	configureRequest = 1
	configureAck     = 2
	configureNak     = 3

	primaryDNS   = 129
	secondaryDNS = 131

	ipcpHeader   = 4
	optionLength = 6
)

// IPCPRequest asks for IPv4 DNS servers the PPP way, as many devices still do.
type IPCPRequest struct {
	// Identifier is repeated in the answer.
	Identifier         uint8
	Primary, Secondary bool
}

func parseIPCPRequest(packet []byte) (r IPCPRequest) {
	for option := range dnsOptions(packet) {
		if packet[0] == configureRequest {
			r.Identifier = packet[1]
			r.Primary = r.Primary || option == primaryDNS
			r.Secondary = r.Secondary || option == secondaryDNS
		}
	}
	return r
}

func (r IPCPRequest) bytes() []byte {
	return r.packet(configureRequest, []netip.Addr{netip.IPv4Unspecified(), netip.IPv4Unspecified()})
}

// answer is a Configure-Nak, which is how PPP proposes a value.
func (r IPCPRequest) answer(servers []netip.Addr) []byte { return r.packet(configureNak, servers) }

func (r IPCPRequest) packet(code byte, servers []netip.Addr) []byte {
	var options []byte
	if r.Primary && len(servers) > 0 {
		options = append(append(options, primaryDNS, optionLength), servers[0].AsSlice()...)
	}
	if r.Secondary && len(servers) > 1 {
		options = append(append(options, secondaryDNS, optionLength), servers[1].AsSlice()...)
	}
	if options == nil {
		return nil
	}
	return append([]byte{code, r.Identifier, 0, byte(ipcpHeader + len(options))}, options...)
}

// addIPCPServers takes a Configure-Ack as well as a Nak, since gateways answer with either.
func addIPCPServers(servers []netip.Addr, packet []byte) []netip.Addr {
	for _, address := range dnsOptions(packet) {
		if packet[0] == configureNak || packet[0] == configureAck {
			servers = addAddress(servers, address)
		}
	}
	return servers
}

// dnsOptions walks a packet's DNS options and their addresses, up to the first fault.
func dnsOptions(packet []byte) iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		if len(packet) < ipcpHeader {
			return
		}
		end := max(ipcpHeader, min(len(packet), int(binary.BigEndian.Uint16(packet[2:]))))
		for options := packet[ipcpHeader:end]; len(options) >= 2; {
			kind, length := options[0], int(options[1])
			if length < 2 || length > len(options) {
				return
			}
			isDNS := (kind == primaryDNS || kind == secondaryDNS) && length == optionLength
			if isDNS && !yield(kind, options[2:length]) {
				return
			}
			options = options[length:]
		}
	}
}
