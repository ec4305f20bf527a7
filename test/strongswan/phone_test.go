package strongswan

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside/charon"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
)

const connectionConfig = `connections { swu {
  version = 2
  remote_addrs = %s
  vips = %s
  proposals = %s
  %s
  local { auth = eap-aka
          id = 0%s@%s }
  remote { auth = %s
           id = %s }
  children { pdn { remote_ts = 203.0.113.0/24, 2001:db8:80::/64
                   esp_proposals = %s } }
} }
`

// card is the phone's SIM, in hex. The zero value suits the example's list.
type card struct{ k, sqn string }

// offer is how the phone asks for a tunnel. Each zero field has a usual value.
type offer struct {
	epdg, addresses string
	ike, esp        string
	imsi, apn       string
	// trust is how the ePDG must prove itself.
	trust string
	// more is a further setting of the connection.
	more string
}

// phone is a running charon.
type phone struct {
	*network
	// try runs swanctl.
	try func(arguments ...string) (string, error)
	// seen is how much of the log is from before the latest action.
	seen int
}

func (n *network) phone(sim card, settings ...string) *phone {
	n.t.Helper()
	daemon := &charon.Charon{In: n.home, Dir: n.dir, Settings: strings.Join(settings, "\n"), Card: &charon.Card{
		Library: built + "/usim.so", K: cmp.Or(sim.k, lab.K), OPc: lab.OPc, SQN: cmp.Or(sim.sqn, "000000000000"),
	}}
	command, err := daemon.Command()
	labtest.Must(n.t, err)
	// charon can hang if it is asked to stop during a rekey, and how it ends proves nothing.
	running := n.home.Daemon(n.path("charon.log"), command)
	t := n.t
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = running.Stop()
		showOnFailure(t, "charon", running.Log())
	})
	labtest.Eventually(n.t, "charon to start", daemon.Ready)
	return &phone{network: n, try: daemon.Swanctl}
}

func (p *phone) swanctl(arguments ...string) string {
	p.t.Helper()
	output, err := p.try(arguments...)
	labtest.Must(p.t, err)
	return output
}

// mark makes expectLog pass over what has been logged so far.
func (p *phone) mark() { p.seen = len(p.read("charon.log")) }

func (p *phone) log() string { return p.read("charon.log")[p.seen:] }

func (p *phone) expectLog(patterns ...string) {
	p.t.Helper()
	for _, pattern := range patterns {
		expression := regexp.MustCompile(pattern)
		labtest.Eventually(p.t, "charon to log "+pattern, func() bool { return expression.MatchString(p.log()) })
	}
}

func (p *phone) tryAttach(o offer) error {
	p.t.Helper()
	// charon overlooks some changes to a connection that it already has.
	p.write("swanctl.conf", "")
	p.swanctl("--load-conns")
	p.write("swanctl.conf", fmt.Sprintf(connectionConfig,
		cmp.Or(o.epdg, "198.51.100.1"), cmp.Or(o.addresses, "0.0.0.0, ::"), cmp.Or(o.ike, "aes128-sha256-modp2048"), o.more,
		cmp.Or(o.imsi, lab.IMSI), lab.Realm, cmp.Or(o.trust, "pubkey"), cmp.Or(o.apn, "ims"), cmp.Or(o.esp, "aes128gcm16")))
	p.swanctl("--load-all")
	p.mark()
	_, err := p.try("--initiate", "--child", "pdn", "--timeout", "30")
	return err
}

func (p *phone) attach(o offer) {
	p.t.Helper()
	labtest.Must(p.t, p.tryAttach(o))
}

// refused expects an attach to fail, for the reason that charon logs, and to leave no connection.
func (p *phone) refused(o offer, reason string) {
	p.t.Helper()
	if p.tryAttach(o) == nil {
		p.t.Fatalf("%+v was given a tunnel", o)
	}
	p.expectLog(reason)
	p.awaitNoSA()
	p.awaitNoSessions()
}

func (p *phone) detach() {
	p.t.Helper()
	p.mark()
	p.swanctl("--terminate", "--ike", "swu", "--timeout", "30")
	p.expectLog(`parsed INFORMATIONAL response`, `IKE_SA deleted`)
	p.awaitNoSessions()
}

// tunnel is the phone's view of its SAs.
type tunnel struct {
	ikeSPI, childSPI string
	addresses        []netip.Addr
}

var (
	ikeSA      = regexp.MustCompile(`swu: #\d+, (\w+), IKEv2, (\w+)_i`)
	childSA    = regexp.MustCompile(`pdn: #\d+, reqid \d+, INSTALLED.*\n.*\n +in +(\w+)`)
	ownAddress = regexp.MustCompile(`(?m)^  local  '.* \[(.*)\]$`)
)

// tunnel waits until the phone has one IKE SA with one child.
func (p *phone) tunnel() (now tunnel) {
	p.t.Helper()
	labtest.Eventually(p.t, "one IKE SA with one child", func() bool {
		list := p.swanctl("--list-sas")
		ike, children, own := ikeSA.FindAllStringSubmatch(list, -1), childSA.FindAllStringSubmatch(list, -1), ownAddress.FindStringSubmatch(list)
		if len(ike) != 1 || ike[0][1] != "ESTABLISHED" || len(children) != 1 || own == nil {
			return false
		}
		now = tunnel{ikeSPI: ike[0][2], childSPI: children[0][1]}
		for address := range strings.FieldsSeq(own[1]) {
			now.addresses = append(now.addresses, netip.MustParseAddr(address))
		}
		return true
	})
	return now
}

func (p *phone) awaitNoSA() {
	p.t.Helper()
	labtest.Eventually(p.t, "the phone to have no SA", func() bool { return !ikeSA.MatchString(p.swanctl("--list-sas")) })
}

func (p *phone) rekeyChild() {
	p.t.Helper()
	old := p.tunnel()
	p.mark()
	p.swanctl("--rekey", "--child", "pdn")
	p.expectLog(`outbound CHILD_SA pdn\{\d+\} established`, `received DELETE for ESP CHILD_SA`)
	if now := p.tunnel(); now.childSPI == old.childSPI || now.ikeSPI != old.ikeSPI {
		p.t.Fatalf("%+v became %+v", old, now)
	}
}

func (p *phone) rekeyIKE() {
	p.t.Helper()
	old := p.tunnel()
	p.mark()
	p.swanctl("--rekey", "--ike", "swu")
	p.expectLog(`IKE_SA swu\[\d+\] rekeyed`, `IKE_SA deleted`)
	if now := p.tunnel(); now.childSPI != old.childSPI || now.ikeSPI == old.ikeSPI {
		p.t.Fatalf("%+v became %+v", old, now)
	}
}

// ping has the host answer in both IP versions.
func (p *phone) ping(options ...string) {
	p.t.Helper()
	for _, host := range []netip.Addr{host4, host6} {
		p.pingFrom(p.home, host, options...)
	}
}

func (n *network) pingFrom(s *netspace.Space, to netip.Addr, options ...string) {
	n.t.Helper()
	_, err := s.Run("ping", append(options, "-n", "-c1", "-i0.2", "-w20", to.String())...)
	labtest.Must(n.t, err)
}

// expectAddressesOf checks that the phone has what a connection was given.
func (p *phone) expectAddressesOf(s session) {
	p.t.Helper()
	own := p.tunnel().addresses
	if len(own) != 2 || own[0].String() != s.IPv4 || !netip.MustParsePrefix(s.IPv6).Contains(own[1]) {
		p.t.Fatalf("the phone has %v, the connection %+v", own, s)
	}
}
