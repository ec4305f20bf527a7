package epdg_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

func only(suite ike.Suite) option {
	return func(c *swu.Config) {
		c.IKE = ike.Policy{
			Ciphers: []ike.Cipher{suite.Cipher}, Integrities: []ike.Integrity{suite.Integrity},
			PRFs: []ike.PRF{suite.PRF}, Groups: []ike.Group{suite.Group},
		}
		c.ESP = c.IKE
	}
}

func offering(groups ...ike.Group) option { return func(c *swu.Config) { c.IKE.Groups = groups } }

// everySuite uses each algorithm at least once.
func everySuite() []ike.Suite {
	all := ike.Supported()
	var suites []ike.Suite
	for i, group := range all.Groups {
		suite := ike.Suite{Cipher: all.Ciphers[len(all.Ciphers)-1-i%3], PRF: all.PRFs[i%len(all.PRFs)], Group: group}
		if gcm := i - len(all.Integrities); gcm >= 0 {
			suite.Cipher = all.Ciphers[gcm]
		} else {
			suite.Integrity = all.Integrities[i]
		}
		suites = append(suites, suite)
	}
	return suites
}

func TestEverySuite(t *testing.T) {
	r := newRig(t, "groups: "+strings.ReplaceAll(fmt.Sprint(ike.Supported().Groups), " ", ", "))
	var want []string
	for _, suite := range everySuite() {
		p := r.attach(only(suite), func(c *swu.Config) { c.IPv6 = false })
		equal(t, "the IKE suite", p.State().IKE, suite)
		r.carries(p)
		labtest.Must(t, p.RekeyIKE(labtest.Context(t)))
		labtest.Must(t, p.RekeyChild(labtest.Context(t)))
		equal(t, "the ESP suite", p.State().ESP, ike.Suite{Cipher: suite.Cipher, Integrity: suite.Integrity, Group: suite.Group})
		r.carries(p)
		want = append(want, fmt.Sprintf("%d/%d/%d", suite.Cipher.ID, suite.Cipher.KeyBits, suite.Group))
	}

	r.judge(func(t *testing.T, tshark *outside.Tshark) {
		var chosen []string
		rows := tshark.Fields(r.fromGateway()+" && (esp || isakmp.prop.protoid == 3 && isakmp.exchangetype == 36)",
			"isakmp.tf.id.encr", "isakmp.ike2.attr.key_length", "isakmp.tf.id.dh", "esp.spi", "esp.icv_bad", "udp.dstport")
		packets := 0
		for _, row := range rows {
			if row["esp.spi"] == "" {
				chosen = append(chosen, row["isakmp.tf.id.encr"]+"/"+row["isakmp.ike2.attr.key_length"]+"/"+row["isakmp.tf.id.dh"])
			} else if packets++; row["esp.icv_bad"] == "1" || !strings.HasSuffix(row["udp.dstport"], ",40001") {
				t.Errorf("tshark cannot open %v", row)
			}
		}
		equal(t, "the children's suites, read inside rekeyed IKE SAs", slices.Compact(chosen), want)
		equal(t, "ESP packets", packets, 2*len(want))
		equal(t, "bad checksums", tshark.Fields("isakmp.ikev2.integrity_checksum", "frame.number"), nil)
	})
}

func TestProposalsVaryWidely(t *testing.T) {
	r := newRig(t, "")
	android := func(c *swu.Config) {
		c.IKE = ike.Policy{
			Ciphers:     []ike.Cipher{ike.AES128CBC, ike.AES192CBC, ike.AES256CBC},
			Integrities: []ike.Integrity{ike.XCBC, ike.SHA1, ike.SHA256, ike.SHA384, ike.SHA512},
			PRFs:        []ike.PRF{ike.PRFXCBC, ike.PRFSHA1, ike.PRFSHA256, ike.PRFSHA384, ike.PRFSHA512},
			Groups:      []ike.Group{ike.MODP1024, ike.MODP1536, ike.MODP2048},
		}
	}
	old := only(ike.Suite{Cipher: ike.AES128CBC, Integrity: ike.SHA1, PRF: ike.PRFSHA1, Group: ike.MODP1024})
	best := ike.Suite{Cipher: ike.AES256CBC, Integrity: ike.SHA256, PRF: ike.PRFSHA256, Group: ike.MODP2048}

	p := r.attach(android)
	equal(t, "the group asked for", p.heard(isInit)[0].WantedGroup(), ike.MODP2048)
	equal(t, "the suite", p.State().IKE, best)
	equal(t, "rounds when the guess will do", len(r.attach(offering(ike.MODP2048, ike.Curve25519)).heard(isInit)), 1)

	r.refused(ike.NoProposalChosen, old)
	r.refused(ike.NoProposalChosen, offering(ike.MODP1536))
	labtest.Eventually(t, "both lists in the log", func() bool {
		return strings.Contains(r.epdg.Log(), "aes128-cbc/prf-sha1/sha1/modp1024") && strings.Contains(r.epdg.Log(), "curve25519 ecp256")
	})

	r.epdg.Rewrite(epdgSettings("groups: [modp2048, modp1024], ciphers: [aes256-cbc, aes128-cbc]"))
	r.epdg.Restart()
	r.carries(r.attach(old))
	equal(t, "the suite, though the guess is now allowed", r.attach(android).State().IKE, best)
	r.refused(ike.NoProposalChosen, func(c *swu.Config) { c.ESP.Ciphers = []ike.Cipher{ike.AES128GCM16} })
}
