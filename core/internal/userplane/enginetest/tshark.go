package enginetest

import (
	"encoding/hex"
	"fmt"
	"maps"
	"net/netip"
	"testing"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/esp"
)

// Wireshark's names. It has no AES-XCBC, so with that it decrypts but does not check the ICV.
var (
	encryptionNames = map[uint16]string{
		esp.AESCBC: "AES-CBC [RFC3602]", esp.AESGCM12: "AES-GCM with 12 octet ICV [RFC4106]", esp.AESGCM16: "AES-GCM with 16 octet ICV [RFC4106]",
	}
	integrityNames = map[uint16]string{
		esp.NoIntegrity: "NULL", esp.HMACSHA1: "HMAC-SHA-1-96 [RFC2404]", esp.AESXCBC: "ANY 96 bit authentication [no checking]",
		esp.HMACSHA256: "HMAC-SHA-256-128 [RFC4868]", esp.HMACSHA384: "HMAC-SHA-384-192 [RFC4868]", esp.HMACSHA512: "HMAC-SHA-512-256 [RFC4868]",
	}
)

func saLine(version string, spi uint32, s suite, key, integrityKey []byte) string {
	return fmt.Sprintf(`%q,"*","*","0x%08x",%q,"0x%x",%q,"%#x"`+"\n",
		version, spi, encryptionNames[s.encryption], key, integrityNames[s.integrity], integrityKey)
}

func tsharkDecryptsRawESP(t *testing.T, newEngine Factory) {
	s := newSites(t, newEngine)
	save := s.gateway.Tap("outer")
	var table string
	var want []map[string]string
	for version, name := range []string{"IPv4", "IPv6"} {
		for _, cipher := range suites {
			tunnel := s.join(userplane.ESP, version, cipher).Access[0].Tunnels[0]
			table += saLine(name, tunnel.LocalID, cipher, tunnel.ESP.ReceiveKey, tunnel.ESP.ReceiveIntegrityKey)
			table += saLine(name, tunnel.RemoteID, cipher, tunnel.ESP.SendKey, tunnel.ESP.SendIntegrityKey)
			for i, host := range []netip.Addr{host4.Addr(), host6.Addr()} {
				payload := fmt.Appendf(nil, "%*s", len(want), "echo") // Each length needs other padding.
				s.echo(host, payload)
				for _, spi := range []uint32{tunnel.LocalID, tunnel.RemoteID} {
					want = append(want, map[string]string{
						"esp.spi": fmt.Sprintf("0x%08x", spi), "esp.sequence": fmt.Sprint(i + 1), "udp.payload": hex.EncodeToString(payload),
						"esp.icv_good": map[bool]string{true: "1", false: "0"}[cipher.integrity != esp.AESXCBC], "esp.icv_bad": "0",
					})
				}
			}
		}
	}
	tshark := outside.NewTshark(t, save(), map[string]string{
		"esp_sa": table, "preferences": "esp.enable_encryption_decode: TRUE\nesp.enable_authentication_check: TRUE\n",
	})
	got := tshark.Fields("(ip.proto == 50 || ipv6.nxt == 50) && !udpencap", "esp.spi", "esp.sequence", "esp.icv_good", "esp.icv_bad", "udp.payload")
	if len(got) != len(want) {
		t.Fatalf("tshark sees %d packets, want %d", len(got), len(want))
	}
	for i := range want {
		if !maps.Equal(got[i], want[i]) {
			t.Errorf("tshark reads %v, want %v", got[i], want[i])
		}
	}
	tshark.AssertClean("frame")
	if marked := tshark.Fields("esp && (ip.dsfield.dscp == 46 || ipv6.tclass.dscp == 46)", "esp.spi"); len(marked) != len(want)/2 {
		t.Errorf("%d packets are marked EF, want the gateway's %d", len(marked), len(want)/2)
	}
}
