package gtp

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/protocol/pco"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

const (
	// returnMargin is kept back from Bind's deadline, for its result to reach the core.
	returnMargin = 100 * time.Millisecond
	// lingerTime is how long after that a gateway's answer is still looked out for.
	lingerTime = 30 * time.Second
)

// Bind sends Create Session, as an ePDG or a trusted WLAN gateway.
func (p *plugin) Bind(ctx context.Context, bind *pb.BindRequest) (*pb.BindResponse, error) {
	l, err := p.newClientLeg(bind)
	if err != nil {
		return nil, err
	}
	// A request that the gateway sends on the heels of its answer waits here.
	l.turn.Lock()
	defer l.turn.Unlock()
	if !p.table.hasRoom(l.control.remote) || !p.table.addClient(&l) {
		return nil, pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "no bearer id is left for %s, or no path for %v", l.imsi, l.control.remote)
	}
	bound, err := p.bind(ctx, l, p.sessionRequest(&l, bind).Message())
	if err != nil {
		p.table.drop(l)
		return nil, errorToCore(fmt.Errorf("gateway %v: %w", l.control.remote, err))
	}
	p.host.Count("sessions_bound")
	return bound, nil
}

func (p *plugin) newClientLeg(bind *pb.BindRequest) (leg, error) {
	l := leg{turn: new(sync.Mutex), id: bind.GetLeg(), imsi: bind.GetSubscriber().GetImsi()}
	switch trust := bind.GetAccess().GetTrust(); trust {
	case pb.Trust_TRUST_TRUSTED:
		l.over = gtpv2.S2a
	case pb.Trust_TRUST_UNTRUSTED:
		l.over = gtpv2.S2b
	default:
		return l, pb.Errorf(pb.Cause_CAUSE_UNSUPPORTED, "gtp is a client on S2a and S2b only, not for an access with %v", trust)
	}
	gateway, err := netip.ParseAddr(bind.GetGateway())
	if gateway = gateway.Unmap(); err != nil || !unicast(gateway) || l.imsi == "" {
		return l, pb.Errorf(pb.Cause_CAUSE_INVALID, "Bind needs an IMSI and a gateway's address, not %q and %q", l.imsi, bind.GetGateway())
	}
	if !gtpv2.ValidAPN(p.fullAPN(bind)) {
		return l, pb.Errorf(pb.Cause_CAUSE_UNKNOWN_APN, "%q cannot be sent as an APN", bind.GetApn())
	}
	i := slices.IndexFunc(p.Listen, func(local netip.Addr) bool { return local.Is4() == gateway.Is4() })
	if i < 0 {
		return l, pb.Errorf(pb.Cause_CAUSE_NO_GATEWAY, "gtp listens on no address of the IP version of gateway %v", gateway)
	}
	l.control, l.source = tunnel{local: p.Listen[i], remote: gateway}, gateway
	l.user = tunnel{local: p.Listen[i], localTEID: l.id}
	return l, nil
}

func (p *plugin) sessionRequest(l *leg, bind *pb.BindRequest) *gtpv2.SessionRequest {
	address := addressesToWire(bind.GetAddresses())
	address.Type = pdnTypeToWire(bind.GetPdnType())
	rat := gtpv2.WLAN
	if l.over == gtpv2.S2b && bind.GetAccess().GetType() != untrustedWLAN {
		rat = gtpv2.Virtual
	}
	wanted := bind.GetWanted()
	wishes := pco.Request{
		DNSIPv4: wanted.GetDnsIpv4(), DNSIPv6: wanted.GetDnsIpv6(),
		PCSCFIPv4: wanted.GetPcscfIpv4(), PCSCFIPv6: wanted.GetPcscfIpv6(),
		MTU: true, // for the user plane, whether or not the device is told
	}
	return &gtpv2.SessionRequest{
		Interface:      l.over,
		IMSI:           l.imsi,
		MSISDN:         bind.GetSubscriber().GetMsisdn(),
		MEI:            bind.GetSubscriber().GetImei(),
		ServingNetwork: cmp.Or(gtpv2.ParsePLMN(bind.GetLocation().GetPlmn()), p.plmn),
		RAT:            rat,
		Flags:          gtpv2.Flags{DualAddress: address.Type == gtpv2.IPv4v6, Handover: bind.GetHandover()},
		Control:        l.controlFTEID(),
		User:           gtpv2.NewFTEID(l.over.AccessUser, l.user.localTEID, l.user.local),
		APN:            p.fullAPN(bind),
		Address:        address,
		AMBR:           ambrToWire(bind.GetAmbr()),
		EBI:            l.ebi,
		QoS:            qosToWire(bind.GetQos()),
		Options:        gtpv2.Options{APCO: wishes.Bytes()},
		Recovery:       p.recovery,
		Outer:          l.outer(bind.GetLocation()),
	}
}

// homeRealm matches a root NAI's realm, which pads the MNC just as an operator identifier does (TS 23.003 19.3.2).
var homeRealm = regexp.MustCompile(`(?i)\.mnc(\d{3})\.mcc(\d{3})\.3gppnetwork\.org$`)

// fullAPN adds the home network's operator identifier (8.6). An IMSI does not
// say how long its MNC is, so a visitor's comes from the NAI; without one, it is ours.
func (p *plugin) fullAPN(bind *pb.BindRequest) string {
	home := p.plmn
	if mcc, mnc := home.Codes(); !strings.HasPrefix(bind.GetSubscriber().GetImsi(), mcc+mnc) {
		if realm := homeRealm.FindStringSubmatch(bind.GetSubscriber().GetNai()); realm != nil {
			home = gtpv2.ParsePLMN(realm[2] + "-" + realm[1])
		}
	}
	return home.FullAPN(bind.GetApn())
}

func (p *plugin) bind(ctx context.Context, l leg, create gtpv2.Message) (*pb.BindResponse, error) {
	if deadline, has := ctx.Deadline(); has {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-returnMargin))
		defer cancel()
	}
	pending, err := p.requests.Begin(l.control.remote, create)
	if err != nil {
		return nil, err
	}
	reply, err := p.transmit(ctx, l.control, pending)
	if err != nil {
		if !p.lingering.TryGo(func() { p.linger(l, pending) }) {
			p.requests.End(pending)
		}
		return nil, err
	}
	response, err := gtpv2.ReadSessionResponse(reply, l.over)
	if err == nil {
		err = p.adopt(&l, &response)
	}
	if err != nil {
		p.undo(l, &response)
		return nil, err
	}
	return bindResponse(&l, &response), nil
}

// adopt completes a leg with the gateway's ends.
func (p *plugin) adopt(l *leg, response *gtpv2.SessionResponse) error {
	l.control.remote, l.control.remoteTEID = response.Control.AddressLike(l.control.local), response.Control.TEID
	l.user.remote, l.user.remoteTEID = response.User.AddressLike(l.user.local), response.User.TEID
	l.peerCounter = p.table.counterOf(l.control.remote, response.Recovery)
	switch {
	case !unicast(l.control.remote) || !unicast(l.user.remote):
		return fmt.Errorf("%w: an F-TEID has no address that %v can reach", gtpv2.ErrInvalidReply, l.control.local)
	case !response.Address.IPv4.IsValid() && !response.Address.IPv6.IsValid():
		return fmt.Errorf("%w: it gives the device no address", gtpv2.ErrInvalidReply)
	case response.EBI != l.ebi:
		return fmt.Errorf("%w: it is for bearer %d, not %d", gtpv2.ErrInvalidReply, response.EBI, l.ebi)
	case !p.table.hasRoom(l.control.remote):
		return pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "%d peers have sessions already", maxPaths)
	case !p.table.update(*l):
		return pb.Errorf(pb.Cause_CAUSE_UNAVAILABLE, "the leg was released before the answer came")
	}
	return nil
}

// linger waits for an answer that nobody wants any more, since it may hold an address at the gateway.
func (p *plugin) linger(l leg, pending *gtpv2.Request) {
	defer p.requests.End(pending)
	select {
	case reply := <-pending.Reply:
		p.host.Warn("late_replies", "peer", l.control.remote, "imsi", l.imsi)
		response, _ := gtpv2.ReadSessionResponse(reply.Elements, l.over)
		p.undo(l, &response)
	case <-time.After(lingerTime):
	case <-p.lifetime.Done():
	}
}

// undo deletes the session that a response announces, if it does.
func (p *plugin) undo(l leg, response *gtpv2.SessionResponse) {
	l.control.remote, l.control.remoteTEID = response.Control.AddressLike(l.control.local), response.Control.TEID
	if unicast(l.control.remote) {
		p.tellLater(l.control, l.farewell(nil))
	}
}

func bindResponse(l *leg, response *gtpv2.SessionResponse) *pb.BindResponse {
	// Some gateways answer an APCO in a PCO.
	options := response.Options.APCO
	if options == nil {
		options = response.Options.PCO
	}
	parameters, _ := pco.ParseAnswer(options) // optional, so what precedes a fault will do
	bound := &pb.BindResponse{
		Addresses:  addressesToCore(response.Address),
		ChargingId: response.ChargingID,
		Parameters: parametersToCore(parameters),
		Tunnels:    l.tunnels(),
		State:      l.state(),
	}
	if response.QoS != (gtpv2.QoS{}) {
		bound.Qos = qosToCore(response.QoS)
	}
	if response.AMBR != (gtpv2.Bitrates{}) {
		bound.Ambr = ambrToCore(response.AMBR)
	}
	return bound
}

// Update sends Modify Bearer with the device's new outer address. S2a has no such message.
func (p *plugin) Update(ctx context.Context, update *pb.UpdateRequest) (*pb.Empty, error) {
	l, found := p.table.get(update.GetLeg())
	if !found || !l.isClient() || !l.isBound() {
		return nil, pb.Errorf(pb.Cause_CAUSE_NOT_FOUND, "no network leg %d", update.GetLeg())
	}
	outer := l.outer(update.GetLocation())
	if !outer.IsValid() {
		return &pb.Empty{}, nil
	}
	reply, err := p.ask(ctx, l.control, gtpv2.Message{Type: gtpv2.ModifyBearerRequest, Elements: gtpv2.AppendOuter(nil, 1, outer)})
	if err == nil {
		_, err = gtpv2.Outcome(reply)
	}
	if gtpv2.CauseOf(err) == gtpv2.ContextNotFound {
		p.table.lose(l.id)
	}
	if err != nil {
		return nil, errorToCore(fmt.Errorf("gateway %v: %w", l.control.remote, err))
	}
	return &pb.Empty{}, nil
}
