package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

// Sequence numbers are off, as ours are, and only errors are logged.
const ggsnConfig = `log stderr
 logging level set-all error
ggsn ggsn0
 gtp state-dir %s
 gtp bind-ip 192.0.2.1
 apn internet
  gtpu-mode tun
  tun-device sgi0
  type-support v4
  no g-pdu tx-sequence-numbers
  ip prefix dynamic 100.64.0.0/24
  ip ifconfig 100.64.0.0/24
  no shutdown
 default-apn internet
 no shutdown ggsn
`

func (c *chain) runGGSN() process {
	outside.Needs(c, "osmo-ggsn")
	config := c.write("ggsn.cfg", fmt.Sprintf(ggsnConfig, c.files.Dir))
	return c.start(c.anchor, "osmo-ggsn", exec.Command("osmo-ggsn", "-c", config), func() bool {
		conn, err := c.anchor.Dial(c.ctx, "tcp4", "127.0.0.1:4260") // its console, which opens after the config is read
		return err == nil && conn.Close() == nil
	})
}

// The elements of GTPv1-C that a PDP context needs (TS 29.060 7.7). Those below 128 have a fixed length.
const (
	elementCause         = 1
	elementIMSI          = 2
	elementReordering    = 8
	elementRecovery      = 14
	elementSelectionMode = 15
	elementUserTEID      = 16
	elementControlTEID   = 17
	elementNSAPI         = 20
	elementChargingID    = 127
	elementUserAddress   = 128
	elementAPN           = 131
	elementGSNAddress    = 133
	elementMSISDN        = 134
	elementQoS           = 135

	gtpv1Header = 12
)

var fixedLengths = map[byte]int{
	elementCause: 1, elementReordering: 1, elementRecovery: 1, elementUserTEID: 4, elementControlTEID: 4, elementNSAPI: 1, elementChargingID: 4,
}

func pdpRequest() []byte {
	sized := func(kind byte, value ...byte) []byte { return append([]byte{kind, 0, byte(len(value))}, value...) }
	elements := slices.Concat(
		[]byte{elementIMSI, 0x00, 0x01, 0x01, 0, 0, 0, 0, 0xf1},
		[]byte{elementSelectionMode, 1, elementUserTEID, 0, 0, 0, 1, elementControlTEID, 0, 0, 0, 1, elementNSAPI, 5},
		sized(elementUserAddress, 0xf1, 0x21), // IPv4, dynamic
		sized(elementAPN, append([]byte{byte(len(apn))}, apn...)...),
		sized(elementGSNAddress, radioAddress.AsSlice()...),
		sized(elementGSNAddress, radioAddress.AsSlice()...),
		sized(elementMSISDN, 0x91, 0x51, 0x55, 0x10, 0x00, 0x00, 0xf1),
		sized(elementQoS, 0x00, 0x0b, 0x92, 0x1f),
	)
	const withSequence, createPDPContext = 0x32, 16
	return append([]byte{withSequence, createPDPContext, 0, byte(4 + len(elements)), 0, 0, 0, 0, 0, 1, 0, 0}, elements...)
}

// createPDPContext is all the GTPv1-C that osmo-ggsn needs before it forwards.
func (c *chain) createPDPContext() (address netip.Addr, teid uint32) {
	conn := c.radio.ListenUDP(netip.AddrPortFrom(radioAddress, gtpv2.Port))
	_, err := conn.WriteToUDPAddrPort(pdpRequest(), netip.AddrPortFrom(anchorAddress, gtpv2.Port))
	c.must(err)
	c.must(conn.SetReadDeadline(time.Now().Add(outside.Patience)))
	response := make([]byte, 1500)
	n, err := conn.Read(response)
	c.must(err)
	address, teid = readPDPResponse(response[:n])
	if !address.IsValid() {
		c.Fatalf("osmo-ggsn gave no address: %x", response[:n])
	}
	return address, teid
}

func readPDPResponse(response []byte) (address netip.Addr, teid uint32) {
	for rest := response[min(gtpv1Header, len(response)):]; len(rest) >= 3; {
		kind, start, length := rest[0], 1, fixedLengths[rest[0]]
		if kind >= elementUserAddress {
			start, length = 3, int(binary.BigEndian.Uint16(rest[1:]))
		}
		if length == 0 || start+length > len(rest) {
			break
		}
		if value := rest[start : start+length]; kind == elementUserTEID {
			teid = binary.BigEndian.Uint32(value)
		} else if kind == elementUserAddress && length == 6 {
			address = netip.AddrFrom4([4]byte(value[2:]))
		}
		rest = rest[start+length:]
	}
	return address, teid
}
