package strongswan

import (
	"crypto"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
)

// Each cipher, key length, integrity algorithm, PRF and group is in at least one row, for IKE and for ESP.
func TestSuites(t *testing.T) {
	n := newNetwork(t).start("groups: [modp1024, modp1536, modp2048, modp3072, modp4096, modp6144, modp8192, ecp256, ecp384, ecp521, curve25519]")
	p := n.phone(card{})
	for _, o := range []offer{
		{ike: "aes128-sha1-modp1024", esp: "aes128-sha1"},
		{ike: "aes192-aesxcbc-modp1536", esp: "aes192-aesxcbc"},
		{ike: "aes256-sha256-modp2048", esp: "aes256-sha256-modp2048"},
		{ike: "aes128-sha384-modp3072", esp: "aes128-sha384-ecp384"},
		{ike: "aes256-sha512-modp4096", esp: "aes256-sha512-curve25519"},
		{ike: "aes128gcm16-prfsha256-ecp256", esp: "aes128gcm16-ecp256"},
		{ike: "aes256gcm16-prfsha384-ecp384", esp: "aes256gcm16"},
		{ike: "aes192gcm16-prfsha512-ecp521", esp: "aes192gcm16-ecp521"},
		{ike: "aes128gcm12-prfaesxcbc-curve25519", esp: "aes128gcm12"},
		{ike: "aes256gcm12-prfsha1-modp6144", esp: "aes256gcm12"},
		{ike: "aes128-sha256-modp8192", esp: "aes128-sha256"},
	} {
		n.step(o.ike+" "+o.esp, func(*testing.T) {
			p.attach(o)
			p.ping("-s1300")
			p.rekeyIKE()
			p.rekeyChild()
			if regexp.MustCompile(`modp|ecp|curve`).MatchString(o.esp) {
				p.expectLog(`parsed CREATE_CHILD_SA response \d+ \[.* KE `)
			}
			p.ping()
			p.detach()
		})
	}
}

func TestCertificates(t *testing.T) {
	for _, c := range []struct {
		name    string
		key     func(*testing.T, int) crypto.Signer
		bits    int
		setting string
		method  string
	}{
		{"RSA", rsaKey, 2048, "", `RSA_EMSA_P\w+_SHA2_\d+`},
		{"RSA without RFC 7427", rsaKey, 2048, "signature_authentication = no", `RSA signature`},
		{"ECDSA", ecdsaKey, 384, "", `ECDSA_WITH_SHA\d+_DER`},
		{"ECDSA without RFC 7427", ecdsaKey, 256, "signature_authentication = no", `ECDSA-256 signature`},
		{"ECDSA P-521 without RFC 7427", ecdsaKey, 521, "signature_authentication = no", `ECDSA-521 signature`},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := newNetwork(t)
			n.certify(c.key(t, c.bits))
			p := n.start().phone(card{}, c.setting)
			p.attach(offer{})
			p.expectLog(`authentication of 'ims' with ` + c.method + ` successful`)
			p.ping()
		})
	}
}

func TestEAPOnlyNeedsNoCertificate(t *testing.T) {
	n := newNetwork(t)
	n.edit("epdg.yaml", "    certificate: epdg.crt\n    key: epdg.key\n", "")
	p := n.start().phone(card{})
	p.attach(offer{trust: "eap"})
	p.expectLog(`allow mutual EAP-only authentication`, `authentication of 'ims' with EAP successful`)
	p.ping()
}

func TestCookie(t *testing.T) {
	p := newNetwork(t).start("cookie_threshold: 0").phone(card{})
	p.attach(offer{ike: "aes128-sha256-modp1024-ecp256"})
	p.expectLog(`parsed IKE_SA_INIT response 0 \[ N\(COOKIE\) \]`, `it requested ECP_256`)
	p.ping()
}

func TestGatewayRekeysUnderTraffic(t *testing.T) {
	for name, esp := range map[string]string{"without PFS": "aes128gcm16", "with PFS": "aes128-sha256-ecp256"} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t).start("rekey_child: 1s", "rekey_ike: 1700ms")
			p := n.phone(card{})
			p.attach(offer{esp: esp})
			first := n.pgw.session()
			p.duringCall(func() {
				for range 2 {
					p.mark()
					p.expectLog(`parsed CREATE_CHILD_SA request \d+ \[.*N\(REKEY_SA\)`, `outbound CHILD_SA pdn\{\d+\} established`,
						`IKE_SA swu\[\d+\] rekeyed`, `received DELETE for IKE_SA`)
				}
			})
			if now := n.pgw.session(); now != first {
				t.Errorf("%+v became %+v", first, now)
			}
		})
	}
}

func TestGatewayChecksLiveness(t *testing.T) {
	n := newNetwork(t).start("liveness: 300ms", "retransmit_wait: 200ms", "retransmit_tries: 4")
	p := n.phone(card{})
	p.attach(offer{})
	p.expectLog(`(?s)(parsed INFORMATIONAL request \d+ \[ \].*){3}`)
	p.ping()
	p.detach()

	p.attach(offer{})
	n.router.Set("ipv4/ip_forward", "0")
	n.awaitNoSessions()
}

func TestPhoneChecksLiveness(t *testing.T) {
	p := newNetwork(t).start().phone(card{})
	p.attach(offer{more: "dpd_delay = 1s"})
	p.expectLog(`(?s)sending DPD request.*parsed INFORMATIONAL response`)
	p.ping()
}

func TestIPv6Outside(t *testing.T) {
	n := newNetwork(t)
	n.edit("epdg.yaml", "listen: 198.51.100.1", `listen: "2001:db8:2::1"`)
	p := n.start().phone(card{})
	p.attach(offer{epdg: "2001:db8:2::1", esp: "aes256-sha512"})
	p.ping()
	p.ping("-s4000")
	labtest.Must(t, n.home.Transfer(n.host, host4, 1<<20))
	p.duringCall(p.rekeyChild)
	p.detach()
}

func TestReauthenticationBeforeTheOldSAGoes(t *testing.T) {
	n := newNetwork(t).start()
	p := n.phone(card{}, "make_before_break = yes")
	p.attach(offer{})
	old := p.tunnel()
	p.mark()
	p.swanctl("--rekey", "--ike", "swu", "--reauth")
	p.expectLog(`EAP method EAP_AKA succeeded`, `CHILD_SA pdn\{\d+\} established`, `IKE_SA deleted`)
	p.ping()
	if now := p.tunnel(); now.ikeSPI == old.ikeSPI || !slices.Equal(now.addresses, old.addresses) {
		t.Errorf("%+v became %+v", old, now)
	}
	p.expectAddressesOf(n.pgw.session())
}

func TestStaticAddresses(t *testing.T) {
	n := newNetwork(t)
	labtest.Proves(t, labtest.StrongSwan, "23.402/4.7.3")
	n.write("subscribers.csv", "imsi,k,opc,apns,ipv4,ipv6\n"+lab.IMSI+","+lab.K+","+lab.OPc+",ims,10.46.200.7,2001:db8:46:c807::/64\n")
	p := n.start().phone(card{})
	p.attach(offer{})
	p.expectAddressesOf(session{IPv4: "10.46.200.7", IPv6: "2001:db8:46:c807::/64"})
	p.expectAddressesOf(n.pgw.session())
	p.ping()
}

// charon is made to sit on the gateway's request, and meanwhile starts a rekey of its own (RFC 7296 2.8.1, 2.8.2, 2.25).
func TestRekeysCollide(t *testing.T) {
	targets := map[string]string{"child": "pdn", "ike": "swu"}
	for _, c := range []struct{ name, gateway, phone, answerIsLateToo string }{
		{"child with child", "child", "child", "yes"},
		{"IKE with IKE", "ike", "ike", "yes"},
		{"child with IKE", "child", "ike", "yes"},
		{"IKE with child", "ike", "child", "yes"},
		{"the phone's child rekey ends first", "child", "child", "no"},
		{"the phone's IKE rekey ends first", "ike", "ike", "no"},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := newNetwork(t).start("rekey_"+c.gateway+": 1500ms", "retransmit_wait: 1s")
			p := n.phone(card{}, "receive_delay = 500", "receive_delay_type = 36", "receive_delay_response = "+c.answerIsLateToo)
			p.attach(offer{})
			first := n.pgw.session()
			p.duringCall(func() {
				// On a busy machine the gateway's rekey may end first, and charon then forgets its own.
				labtest.Eventually(t, "charon to start a rekey", func() bool {
					p.mark()
					p.expectLog(`using receive delay`)
					_, _ = p.try("--rekey", "--"+c.phone, targets[c.phone])
					p.expectLog(`generating CREATE_CHILD_SA`)
					return strings.Contains(p.log(), "generating CREATE_CHILD_SA request")
				})
				// If the gateway wins, its DELETE overtakes the answer that charon sits on.
				p.expectLog(`parsed CREATE_CHILD_SA response|received DELETE for IKE_SA`)
				// The two ends are still in step if the gateway's next rekey works.
				p.mark()
				p.expectLog(`(?s)generating CREATE_CHILD_SA response \d+ \[ SA .*parsed INFORMATIONAL request \d+ \[ D \]`)
			})
			if now := n.pgw.session(); now != first {
				t.Errorf("%+v became %+v", first, now)
			}
		})
	}
}
