package core_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// Values of AT_IPMS_IND.
const (
	silent aka.Indication = iota
	dsmipv6Only
	nbmOnly
	mipv4Only
	dsmipv6AndNBM
	_
	dsmipv6Preferred
)

// withDSMIPv6 gives the ePDG local addresses to hand out, and so support for DSMIPv6.
const withDSMIPv6 = `
node: {care_of_apn: care-of}
apns: {care-of: {pools: [10.99.0.0/24, "2001:db8:99::/56"]}}
userplane: {sgi: {udp: {listen: "NET.2:6080", peer: "NET.100:6080"}}}`

var careOf = netip.MustParsePrefix("10.99.0.0/24")

func simWith(indication aka.Indication) *aka.Peer {
	sim := lab.SIM(lab.IMSI)
	sim.Indication = indication
	return sim
}

func ipmsRules(rules string) string { return "rules: {ipms: [" + rules + "]}" }

func TestIPMSAtInitialAttach(t *testing.T) {
	t.Parallel()
	labtest.Proves(t, labtest.Simulator, "23.402/4.1.3.2.1")
	w := newWorld(t)
	w.PGW()
	epdg := w.EPDG()
	attach := func(indication aka.Indication, rules, wantMode string, wantTold aka.Mode) {
		t.Helper()
		reload(t, epdg, ipmsRules(rules))
		sim := simWith(indication)
		wifi := w.wifi(swu.Config{Peer: sim})
		what := fmt.Sprintf("indication %d with rules [%s]", indication, rules)
		expect(t, what+": mode", only(t, epdg).Mode, wantMode)
		expect(t, what+": AT_IPMS_RES", sim.Mode(), wantTold)
		expect(t, what+": local address", careOf.Contains(wifi.IPv4), wantMode == "dsmipv6")
		labtest.Must(t, wifi.tunnel.Detach(labtest.Context(t)))
		epdg.AwaitEmpty()
	}
	attach(silent, "", "nbm", 0)
	attach(dsmipv6Only, "{use: dsmipv6}", "nbm", aka.NBM)

	epdg.Rewrite(withDSMIPv6)
	epdg.Restart()
	attach(silent, "{use: dsmipv6}", "nbm", 0)
	attach(nbmOnly, "{use: dsmipv6}", "nbm", aka.NBM)
	attach(dsmipv6Only, "", "dsmipv6", aka.DSMIPv6)
	attach(dsmipv6Only, "{use: nbm}", "nbm", aka.NBM)
	attach(dsmipv6Only, `{when: 'apn == "ims"', use: nbm}`, "dsmipv6", aka.DSMIPv6)
	attach(dsmipv6Preferred, "", "dsmipv6", aka.DSMIPv6)
	attach(mipv4Only, "{use: mipv4}", "nbm", aka.NBM) // an ePDG is no Foreign Agent
}

func TestIPMSOnATrustedAccess(t *testing.T) {
	t.Parallel()
	labtest.Proves(t, labtest.Simulator, "23.402/4.1.3.2.1")
	node := newWorld(t).EPDG(labtest.PuppetConfig)
	puppet := node.Puppet()
	const nbm, mipv4 = pb.MobilityMode_MOBILITY_MODE_NBM, pb.MobilityMode_MOBILITY_MODE_MIPV4
	for _, c := range []struct {
		indication aka.Indication
		network    []pb.MobilityMode
		rules      string
		want       pb.MobilityMode
		wantTold   aka.Mode
	}{
		{mipv4Only, []pb.MobilityMode{nbm, mipv4}, "", mipv4, aka.MIPv4},
		{mipv4Only, []pb.MobilityMode{nbm, mipv4}, "{when: access.trusted, use: nbm}", nbm, aka.NBM},
		{mipv4Only, []pb.MobilityMode{nbm}, "{use: mipv4}", nbm, aka.NBM},
		{silent, []pb.MobilityMode{mipv4}, "", 0, 0},
	} {
		reload(t, node, ipmsRules(c.rules))
		sim := simWith(c.indication)
		sim.Method = eap.TypeAKAPrime
		response := puppet.RunEAP(t, sim, &pb.AuthenticateRequest{
			Access: &pb.AccessNetwork{Type: "wimax", Trust: pb.Trust_TRUST_TRUSTED, NetworkName: "WIMAX"}, Modes: c.network,
		})
		expect(t, fmt.Sprint(c, " mode"), response.Mode, c.want)
		expect(t, fmt.Sprint(c, " AT_IPMS_RES"), sim.Mode(), c.wantTold)
		expect(t, fmt.Sprint(c, " refused"), response.Failure.GetCause() == pb.Cause_CAUSE_NO_MOBILITY_MODE, c.want == 0)
	}
}

func TestIPMSAtHandover(t *testing.T) {
	t.Parallel()
	labtest.Proves(t, labtest.Simulator, "23.402/4.1.3.2.3")
	w := newWorld(t)
	pgw, epdg := w.PGW(), w.EPDG()
	const kept, renewed, local = "kept", "new", "local"
	handOver := func(name string, indication aka.Indication, rules, want string) {
		t.Helper()
		reload(t, epdg, ipmsRules(rules))
		lte := w.lte(sgw.Attach{})
		wifi := w.wifi(swu.Config{Peer: simWith(indication), Keep: lte.Addresses})
		got, wantMode := renewed, "nbm"
		switch {
		case wifi.Addresses == lte.Addresses:
			got = kept
			awaitEnd(t, lte.session.Done())
			w.exchange(wifi.path)
		case careOf.Contains(wifi.IPv4):
			got, wantMode = local, "dsmipv6"
			fallthrough
		default:
			w.exchange(lte.path) // the old connection is untouched, for S2c to take over
			labtest.Must(t, lte.session.Detach(labtest.Context(t)))
		}
		expect(t, "case "+name+": address", got, want)
		expect(t, "case "+name+": mode", only(t, epdg).Mode, wantMode)
		labtest.Must(t, wifi.tunnel.Detach(labtest.Context(t)))
		epdg.AwaitEmpty()
		pgw.AwaitEmpty()
	}
	const newAddress = "{use: nbm, keep_address: false}"
	handOver("a", nbmOnly, newAddress, kept)
	handOver("c", dsmipv6Only, "", kept)
	handOver("c, by the operator's choice", dsmipv6Only, newAddress, renewed)

	epdg.Rewrite(withDSMIPv6)
	epdg.Restart()
	handOver("b", dsmipv6Only, "", local)
	handOver("d", dsmipv6AndNBM, newAddress, kept)
	handOver("e", dsmipv6AndNBM, "{when: attach.handover, use: dsmipv6}", local)
	handOver("f", silent, "{use: dsmipv6}", kept)
	handOver("f, by the operator's choice", silent, newAddress, renewed)
}
