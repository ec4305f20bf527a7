package gtp

import (
	"context"
	"net/netip"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

// request is a peer's request that is being served.
type request struct {
	gtpv2.Message
	listener    *listener
	from        netip.AddrPort
	fingerprint gtpv2.Fingerprint
	// replyTEID is the peer's, as far as it is known yet (5.5.2).
	replyTEID uint32
}

func (r *request) local() netip.Addr { return r.listener.socket.Address().Addr() }

// senderOf reads the sender's control-plane F-TEID from the messages that can have one.
func senderOf(message gtpv2.Message) (gtpv2.FTEID, bool) {
	switch message.Type {
	case gtpv2.CreateSessionResponse:
		if sender, named := gtpv2.TunnelEndpoint.At(1).Optional(message.Elements); named {
			return sender, true
		}
	case gtpv2.CreateSessionRequest, gtpv2.ModifyBearerRequest, gtpv2.DeleteSessionRequest:
	default:
		return gtpv2.FTEID{}, false
	}
	return gtpv2.TunnelEndpoint.Optional(message.Elements)
}

func (p *plugin) serve(r *request) {
	ctx, cancel := context.WithTimeout(p.lifetime, coreTimeout)
	defer cancel()
	if reply, err := p.handle(ctx, r); err != nil {
		p.refuse(r, err)
	} else {
		p.reply(r, reply)
	}
}

func (p *plugin) handle(ctx context.Context, r *request) (gtpv2.Elements, error) {
	switch r.Type {
	case gtpv2.CreateSessionRequest:
		return p.createSession(ctx, r)
	case gtpv2.DeletePDNConnectionSetRequest:
		return nil, gtpv2.Refuse(gtpv2.ServiceNotSupported)
	default:
	}
	l, err := p.claim(r)
	if err != nil {
		return nil, err
	}
	defer l.turn.Unlock()
	switch r.Type {
	case gtpv2.ModifyBearerRequest:
		return p.modifyBearer(ctx, r, l)
	case gtpv2.DeleteSessionRequest:
		return p.deleteSession(ctx, r, l)
	case gtpv2.DeleteBearerRequest:
		return p.deleteBearer(ctx, r, l)
	default:
		return nil, gtpv2.Refuse(gtpv2.ServiceNotSupported)
	}
}

// claim finds the leg that a request is for, and takes its turn.
func (p *plugin) claim(r *request) (leg, error) {
	l, found := p.takeTurn(r.TEID)
	if !found {
		r.replyTEID = 0
		return leg{}, gtpv2.Refuse(gtpv2.ContextNotFound)
	}
	if err := p.mayTouch(r, &l); err != nil {
		l.turn.Unlock()
		return leg{}, err
	}
	if _, named := senderOf(r.Message); !named {
		r.replyTEID = l.control.remoteTEID
	}
	return l, nil
}

func (p *plugin) takeTurn(id uint32) (leg, bool) {
	first, found := p.table.get(id)
	if !found {
		return leg{}, false
	}
	first.turn.Lock()
	// Whoever had the turn may have changed or ended the leg.
	if l, _ := p.table.get(id); l.turn == first.turn {
		return l, true
	}
	first.turn.Unlock()
	return leg{}, false
}

// mayTouch lets a peer at its own legs, and a listed Serving GW at one that it is taking over.
func (p *plugin) mayTouch(r *request, l *leg) error {
	fromGateway := r.Type == gtpv2.CreateBearerRequest || r.Type == gtpv2.UpdateBearerRequest || r.Type == gtpv2.DeleteBearerRequest
	if fromGateway != l.isClient() {
		r.replyTEID = 0
		return gtpv2.Refuse(gtpv2.ContextNotFound)
	}
	sender, named := senderOf(r.Message)
	moves := named && !l.isPeer(sender)
	if l.isOwnedBy(r.from.Addr()) && !moves {
		return nil
	}
	if moves && r.Type == gtpv2.ModifyBearerRequest && l.over == gtpv2.S5 && p.Peers.Allows(r.from.Addr()) {
		return nil
	}
	return gtpv2.Refuse(gtpv2.InvalidPeer)
}

func (p *plugin) refuse(r *request, reason error) {
	p.host.Warn("refused_requests", "peer", r.from, "type", r.Type.String(), "reason", reason.Error())
	p.reply(r, p.recovery.Append(gtpv2.Rejection(r.Message, statusFor(reason))))
}

func (p *plugin) reply(r *request, elements gtpv2.Elements) {
	datagram := r.Reply(r.replyTEID, elements).Bytes()
	r.listener.replies.Finish(r.fingerprint, datagram)
	p.send(r.listener, r.from, datagram)
}
