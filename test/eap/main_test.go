// Package eap_test drives the eap and subscribers plugins through a real core,
// with RADIUS as the carrier, so that eapol_test and tshark can judge them.
package eap_test

import (
	"net/netip"
	"reflect"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	eapplugin "github.com/anchorgate/anchorgate/plugins/eap"
	"github.com/anchorgate/anchorgate/plugins/subscribers"
)

func TestMain(m *testing.M) {
	labtest.Main(m, eapplugin.Definition, subscribers.Definition, radiusDefinition)
}

const (
	radiusHost lab.Host = 100

	// baseConfig is a trusted WLAN that serves all three mobility modes. DSMIPv6 needs the care-of APN.
	baseConfig = `
node: {name: aaa.epc.mnc001.mcc001.3gppnetwork.org, plmn: "001-01", care_of_apn: local}
apns:
  local: {pools: [10.48.0.0/24]}
userplane:
  sgi:
    udp: {listen: "NET.1:6080", peer: "NET.5:6080"}
plugins:
  radius: {listen: NET.100}
  eap: {}
  subscribers: {file: subscribers.csv}
`
	untrusted = "plugins: {radius: {untrusted: true}}"
)

func eapSettings(settings string) string { return "plugins: {eap: {" + settings + "}}" }

// server is a node that answers RADIUS.
type server struct {
	*labtest.Node
	lab     *labtest.Lab
	address netip.AddrPort
}

func startServer(t *testing.T, changes ...string) *server {
	t.Helper()
	l := labtest.New(t)
	node := l.Node("aaa", append([]string{baseConfig}, changes...)...)
	return &server{Node: node, lab: l, address: netip.AddrPortFrom(l.Address(radiusHost), radiusPort)}
}

// method is an EAP method, with its name in wpa_supplicant and the first digits of its identities.
type method struct {
	eap.Type
	name                       string
	permanent, pseudonym, fast string
}

var (
	plainAKA = method{eap.TypeAKA, "AKA", "0", "2", "4"}
	akaPrime = method{eap.TypeAKAPrime, "AKA'", "6", "7", "8"}
)

func withBothMethods(t *testing.T, test func(*testing.T, method)) {
	t.Helper()
	t.Parallel()
	for _, m := range []method{plainAKA, akaPrime} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			test(t, m)
		})
	}
}

func (m method) device() *aka.Peer {
	device := lab.SIM(lab.IMSI)
	device.Method = m.Type
	return device
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
