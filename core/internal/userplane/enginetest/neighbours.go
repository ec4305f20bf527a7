package enginetest

import (
	"net/netip"

	"github.com/mdlayher/ndp"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

var deviceLinkLocal = netip.MustParseAddr("fe80::2")

func advertising(leg userplane.Leg) userplane.Leg {
	leg.Advertise = true
	return leg
}

func (r *rig) discovery(from, to netip.Addr, hopLimit uint8, m ndp.Message) []byte {
	payload, err := ndp.MarshalMessage(m)
	r.check(err)
	return ippacket.Header{Source: from, Destination: to, Protocol: ippacket.ICMPv6, HopLimit: hopLimit}.Append(nil, payload)
}

func (r *rig) solicitation(from netip.Addr) []byte {
	return r.discovery(from, netip.IPv6LinkLocalAllRouters(), 255, &ndp.RouterSolicitation{})
}

// receiveDiscovery makes a host's checks (RFC 4861 6.1.2).
func (p *peer) receiveDiscovery() ndp.Message {
	p.rig.Helper()
	packet, err := ippacket.Parse(p.receive())
	p.rig.check(err)
	if !packet.Source.IsLinkLocalUnicast() || packet.Bytes[7] != 255 ||
		ippacket.TransportChecksum(packet.Source, packet.Destination, ippacket.ICMPv6, packet.Payload) != 0 {
		p.rig.Fatalf("a host would ignore %x", packet.Bytes)
	}
	m, err := ndp.ParseMessage(packet.Payload)
	p.rig.check(err)
	return m
}

func (p *peer) expectAdvertisement() {
	p.rig.Helper()
	ra, ok := p.receiveDiscovery().(*ndp.RouterAdvertisement)
	if !ok || ra.RouterLifetime == 0 || len(ra.Options) != 2 {
		p.rig.Fatalf("got %+v, want a default router's advertisement", ra)
	}
	want := ndp.PrefixInformation{
		Prefix: prefix.Addr(), PrefixLength: 64, AutonomousAddressConfiguration: true,
		ValidLifetime: ndp.Infinity, PreferredLifetime: ndp.Infinity,
	}
	if got, ok := ra.Options[0].(*ndp.PrefixInformation); !ok || *got != want {
		p.rig.Errorf("got option %+v, want %+v", ra.Options[0], want)
	}
	if got, ok := ra.Options[1].(*ndp.MTU); !ok || got.MTU != 1400 {
		p.rig.Errorf("got option %+v, want the MTU", ra.Options[1])
	}
}

func routerAdvertises(r *rig) {
	access := r.gtp()
	route := anchor(advertising(idle(access)))
	route.MTU = 1400
	r.apply(route)
	r.awaitCount("router_advertisements", 0)
	route.Access[0].Active = true
	r.apply(route)
	access.expectAdvertisement()
	access.expectAdvertisement() // The first may have come before the peer was ready.
	r.apply(route)
	r.pass(r.sgi, access, down("no advertisement for an unchanged leg"))
}

func solicitationsAreAnswered(r *rig) {
	old, pending := r.esp(), r.gtp()
	route := anchor(active(old), advertising(idle(pending)))
	route.MTU = 1400
	r.apply(route)
	pending.send(r.discovery(deviceLinkLocal, netip.IPv6LinkLocalAllRouters(), 64, &ndp.RouterSolicitation{}))
	pending.send(udp(netip.AddrPortFrom(deviceLinkLocal, 1), host6, "must not leave the link"))
	r.awaitCount("dropped_link_local", 2)
	for _, from := range []netip.Addr{deviceLinkLocal, netip.IPv6Unspecified()} {
		pending.send(r.solicitation(from))
		pending.expectAdvertisement()
	}

	// An answer to the first would make the device give its address up as a duplicate.
	group, _ := ndp.SolicitedNodeMulticast(device6.Addr())
	pending.send(r.discovery(netip.IPv6Unspecified(), group, 255, &ndp.NeighborSolicitation{TargetAddress: device6.Addr()}))
	pending.send(r.discovery(deviceLinkLocal, userplane.RouterAddress, 255, &ndp.NeighborSolicitation{TargetAddress: userplane.RouterAddress}))
	na, ok := pending.receiveDiscovery().(*ndp.NeighborAdvertisement)
	if !ok || !na.Router || !na.Solicited || na.TargetAddress != userplane.RouterAddress {
		r.Errorf("got %+v, want the router's own advertisement", na)
	}

	for range 100 {
		pending.send(r.solicitation(deviceLinkLocal))
	}
	r.pass(pending, r.sgi, up("after the flood"))
	if n := r.engine.Counters()["router_advertisements"]; n > 50 {
		r.Errorf("%d advertisements for a flood of 100", n)
	}
}

func noAdvertisementUnlessAsked(r *rig) {
	phone := r.esp()
	r.apply(anchor(active(phone)))
	phone.send(r.solicitation(deviceLinkLocal))
	r.awaitCount("dropped_link_local", 1)
	r.pass(r.sgi, phone, down("the first packet"))

	withoutIPv6 := anchor(advertising(active(phone)))
	withoutIPv6.IPv6 = netip.Prefix{}
	r.apply(withoutIPv6)
	phone.send(r.solicitation(deviceLinkLocal))
	r.awaitCount("dropped_link_local", 2)
	r.pass(r.sgi, phone, down("the second packet"))
}
