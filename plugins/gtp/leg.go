package gtp

import (
	"cmp"
	"errors"
	"net/netip"
	"sync"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// leg is a GTP session. It is passed by value: change a copy and give it to table.update.
type leg struct {
	// turn puts the peer's requests in order, and tells the leg from a later one
	// with the same id. No call from the core waits for it.
	turn *sync.Mutex
	over *gtpv2.Interface
	// imsi is set only where we are the client.
	imsi string

	control, user tunnel
	// source is where the peer's requests come from, which need not be the address in its F-TEID.
	source netip.Addr

	id   uint32
	ebi  uint8
	plmn gtpv2.PLMN
	// peerCounter is the restart counter that the peer had when it took the leg on.
	peerCounter gtpv2.Counter
}

// tunnel is both ends of a GTP-C or GTP-U tunnel.
type tunnel struct {
	local, remote         netip.Addr
	localTEID, remoteTEID uint32
}

func (l *leg) isClient() bool { return l.imsi != "" }

// isBound is false while Bind waits for the gateway.
func (l *leg) isBound() bool { return l.user.remote.IsValid() }

func (l *leg) isOwnedBy(peer netip.Addr) bool { return peer == l.control.remote || peer == l.source }

// controlFTEID is our end of the control tunnel.
func (l *leg) controlFTEID() gtpv2.FTEID {
	if l.isClient() {
		return gtpv2.NewFTEID(l.over.AccessControl, l.id, l.control.local)
	}
	return gtpv2.NewFTEID(l.over.GatewayControl, l.id, l.control.local)
}

// isPeer reports whether an F-TEID is the peer's end of the control tunnel.
func (l *leg) isPeer(fteid gtpv2.FTEID) bool {
	return fteid.TEID == l.control.remoteTEID && fteid.AddressLike(l.control.remote) == l.control.remote
}

func (l *leg) tunnels() []*pb.Tunnel {
	return []*pb.Tunnel{{
		Encapsulation: pb.Encapsulation_ENCAPSULATION_GTPU,
		Local:         userPort(l.user.local),
		Remote:        userPort(l.user.remote),
		LocalId:       l.user.localTEID,
		RemoteId:      l.user.remoteTEID,
	}}
}

func userPort(address netip.Addr) string { return netip.AddrPortFrom(address, gtpu.Port).String() }

// unicast reports whether an address can be a tunnel's end.
func unicast(address netip.Addr) bool {
	usable := address.IsGlobalUnicast() || address.IsLoopback() || address.Is4() && address.IsLinkLocalUnicast()
	return usable && !address.Is4In6() && address.Zone() == ""
}

// A leg's state in the core is this version and then GTP elements, so that
// later versions can add to it. The user plane is in the leg's tunnel.
const stateVersion = 1

var (
	stateLocal  = gtpv2.IPAddress.At(0)
	stateSource = gtpv2.IPAddress.At(1)
)

func (l *leg) state() []byte {
	const usual = 48
	peerType := l.over.AccessControl
	if l.isClient() {
		peerType = l.over.GatewayControl
	}
	e := append(make(gtpv2.Elements, 0, usual), stateVersion)
	e = gtpv2.TunnelEndpoint.Append(e, gtpv2.NewFTEID(peerType, l.control.remoteTEID, l.control.remote))
	e = stateLocal.Append(e, l.control.local)
	e = stateSource.Append(e, l.source)
	return l.peerCounter.Append(gtpv2.EBI.Append(e, l.ebi))
}

var errUnreadableState = errors.New("its state is not of this version")

// legOf is the reverse of state and tunnels.
func legOf(view *pb.LegView) (leg, error) {
	stored := view.GetLeg()
	state := stored.GetState()
	if len(state) == 0 || state[0] != stateVersion || len(stored.GetTunnels()) == 0 {
		return leg{}, errUnreadableState
	}
	l := leg{turn: new(sync.Mutex), id: stored.GetId(), plmn: gtpv2.ParsePLMN(stored.GetLocation().GetPlmn())}
	if stored.GetSide() == pb.Side_SIDE_NETWORK {
		l.imsi = view.GetConnection().GetSubscriber().GetImsi()
	}
	if l.readState(state[1:]) != nil || l.readTunnel(stored.GetTunnels()[0]) != nil {
		return leg{}, errUnreadableState
	}
	return l, nil
}

func (l *leg) readState(e gtpv2.Elements) error {
	var faults [4]error
	var peer gtpv2.FTEID
	peer, faults[0] = gtpv2.TunnelEndpoint.Mandatory(e)
	l.control.local, faults[1] = stateLocal.Mandatory(e)
	l.source, faults[2] = stateSource.Mandatory(e)
	l.ebi, faults[3] = gtpv2.EBI.Mandatory(e)
	l.control.remote, l.control.remoteTEID = peer.AddressLike(l.control.local), peer.TEID
	l.peerCounter = gtpv2.ReadCounter(e)
	if l.over = gtpv2.InterfaceOf(peer.Type); l.over == nil || !l.control.remote.IsValid() {
		return errUnreadableState
	}
	return cmp.Or(faults[:]...)
}

func (l *leg) readTunnel(stored *pb.Tunnel) error {
	local, localErr := netip.ParseAddrPort(stored.GetLocal())
	remote, remoteErr := netip.ParseAddrPort(stored.GetRemote())
	l.user = tunnel{local: local.Addr(), remote: remote.Addr(), localTEID: stored.GetLocalId(), remoteTEID: stored.GetRemoteId()}
	return cmp.Or(localErr, remoteErr)
}
