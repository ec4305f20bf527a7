package goengine

import (
	"net/netip"
	"time"

	"github.com/mdlayher/ndp"
	"golang.org/x/net/ipv6"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

const (
	// onLinkHopLimit proves that a packet has passed no router (RFC 4861 3.1).
	onLinkHopLimit = 255
	ipv6MinMTU     = 1280
	// routerLifetime is the longest that RFC 4861 6.2.1 allows, since each advertisement wakes an idle phone.
	routerLifetime = 9000 * time.Second

	answerInterval = time.Second
	answerBurst    = 5
)

// answerNeighbour answers a device's solicitation, and drops any other packet for the link itself.
func (w *worker) answerNeighbour(r *route, from *tunnel, packet *ippacket.Packet) {
	if !from.advertises || !from.sends || !r.ipv6.IsValid() || !isSolicitation(packet) ||
		!r.answers.take(w.now, answerInterval, answerBurst) {
		w.count(droppedLinkLocal)
		return
	}
	message, _ := ndp.ParseMessage(packet.Payload) // On an error there is no message.
	switch m := message.(type) {
	case *ndp.RouterSolicitation:
		w.advertise(r, from)
	case *ndp.NeighborSolicitation:
		// A device checks that its router is still there. Nobody else is on its link.
		if m.TargetAddress.WithZone("") == userplane.RouterAddress && !packet.Source.IsUnspecified() {
			w.sendOnLink(from, packet.Source, &ndp.NeighborAdvertisement{Router: true, Solicited: true, TargetAddress: userplane.RouterAddress})
		}
	default:
		w.count(droppedMalformed)
	}
}

// isSolicitation makes the checks of RFC 4861 6.1.1 and 7.1.1 that need no parsing.
func isSolicitation(p *ippacket.Packet) bool {
	if p.Protocol != ippacket.ICMPv6 || p.IsFragment() || len(p.Payload) < 2 {
		return false
	}
	kind, code, hopLimit := ipv6.ICMPType(p.Payload[0]), p.Payload[1], p.Bytes[7]
	return (kind == ipv6.ICMPTypeRouterSolicitation || kind == ipv6.ICMPTypeNeighborSolicitation) &&
		code == 0 && hopLimit == onLinkHopLimit &&
		ippacket.TransportChecksum(p.Source, p.Destination, ippacket.ICMPv6, p.Payload) == 0
}

// advertise sends a router advertisement. The prefix lasts as long as the
// connection, and is not on-link, since the device has no neighbours.
func (w *worker) advertise(r *route, t *tunnel) {
	options := []ndp.Option{&ndp.PrefixInformation{
		Prefix: r.ipv6.Addr(), PrefixLength: 64, AutonomousAddressConfiguration: true,
		ValidLifetime: ndp.Infinity, PreferredLifetime: ndp.Infinity,
	}}
	if r.toldMTU >= ipv6MinMTU {
		options = append(options, ndp.NewMTU(uint32(r.toldMTU)))
	}
	if w.sendOnLink(t, netip.IPv6LinkLocalAllNodes(), &ndp.RouterAdvertisement{RouterLifetime: routerLifetime, Options: options}) {
		w.count(routerAdvertisements)
	}
}

func (w *worker) sendOnLink(t *tunnel, to netip.Addr, m ndp.Message) bool {
	payload, err := ndp.MarshalMessage(m)
	if err != nil {
		w.count(droppedMalformed)
		return false
	}
	header := ippacket.Header{Source: userplane.RouterAddress, Destination: to, Protocol: ippacket.ICMPv6, HopLimit: onLinkHopLimit}
	f := newFrame(header.Append(nil, payload))
	return w.encapsulate(t, &f)
}
