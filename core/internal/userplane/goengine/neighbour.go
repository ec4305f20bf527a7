package goengine

import (
	"encoding/binary"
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

// The layout of advertTemplate (RFC 4861 4.2, 4.6.2, 4.6.4).
const advertPrefixAt, advertMTUOptionAt, advertLen = 32, 48, 56

var (
	// The prefix lasts as long as the connection, and is not on-link, since the device has no neighbours.
	advertTemplate = [advertLen]byte(marshal(&ndp.RouterAdvertisement{RouterLifetime: routerLifetime, Options: []ndp.Option{
		&ndp.PrefixInformation{
			Prefix: netip.IPv6Unspecified(), PrefixLength: 64, AutonomousAddressConfiguration: true,
			ValidLifetime: ndp.Infinity, PreferredLifetime: ndp.Infinity,
		},
		ndp.NewMTU(0),
	}}))
	routerIsHere = marshal(&ndp.NeighborAdvertisement{Router: true, Solicited: true, TargetAddress: userplane.RouterAddress})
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
			w.sendOnLink(from, packet.Source, routerIsHere)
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

// advertise sends a router advertisement. Every attach brings three, so they
// are made from a template: the ndp package would allocate some twenty times for each.
func (w *worker) advertise(r *route, t *tunnel) {
	message, prefix := advertTemplate, r.ipv6.Addr().As16()
	copy(message[advertPrefixAt:], prefix[:])
	binary.BigEndian.PutUint32(message[advertLen-4:], uint32(r.toldMTU))
	size := advertLen
	if r.toldMTU < ipv6MinMTU {
		size = advertMTUOptionAt
	}
	if w.sendOnLink(t, netip.IPv6LinkLocalAllNodes(), message[:size]) {
		w.count(routerAdvertisements)
	}
}

func (w *worker) sendOnLink(t *tunnel, to netip.Addr, message []byte) bool {
	header := ippacket.Header{Source: userplane.RouterAddress, Destination: to, Protocol: ippacket.ICMPv6, HopLimit: onLinkHopLimit}
	f := w.newPart(&w.made, ippacket.IPv6HeaderLen+len(message))
	f.become(header.Append(f.bytes(), message))
	return w.encapsulate(t, f)
}

// marshal is for messages that cannot be wrong.
func marshal(m ndp.Message) []byte {
	b, err := ndp.MarshalMessage(m)
	if err != nil {
		panic(err)
	}
	return b
}
