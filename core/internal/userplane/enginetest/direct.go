package enginetest

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
)

// RunDirect shows that an engine which routes to the interface "pdn" by itself does so as the host would.
func RunDirect(t *testing.T, newEngine, atDevice Factory) {
	outside.Needs(t, "ping", "nft", "ethtool")
	s := newMixedSites(t, newEngine, atDevice)
	s.moveHostOut()
	s.server.IP("route add default via 203.0.113.1", "route add default via 2001:db8:80::1")
	s.join(userplane.GTPU, 0, suite{})
	s.echo(host4.Addr(), []byte("to find the neighbours"))
	s.carriesAllSizes(true)
	s.carriesTCP(true)
	s.echo(host6.Addr(), random(9000))

	answers := func(from *netspace.Space, to netip.Addr, hops, want string) {
		t.Helper()
		if output, _ := from.Run("ping", "-c1", "-W10", "-t"+hops, to.String()); !strings.Contains(output, want) {
			t.Errorf("a ping of %s lacks %q:\n%s", to, want, output)
		}
	}
	answers(s.server, device4.Addr(), "1", "exceeded")
	answers(s.server, device6.Addr(), "1", "exceeded")

	// From here on the host forwards nothing, so what arrives went directly.
	s.run(s.gateway.Space, "nft", "table inet wall { chain through { type filter hook forward priority filter; policy drop; }; }")
	s.run(s.gateway.Space, "ethtool", "-K", "pdn", "tx", "off")
	for device, host := range map[netip.Addr]netip.Addr{device4.Addr(): host4.Addr(), device6.Addr(): host6.Addr()} {
		answers(s.server, device, "2", "ttl=63")
		answers(s.device.Space, host, "2", "ttl=63")
		s.echo(host, random(100))
	}
	if c := s.gateway.engine.Counters(); c["kernel_direct_packets"] == 0 {
		t.Errorf("counters: %v", c)
	}
}
