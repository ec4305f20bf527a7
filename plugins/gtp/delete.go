package gtp

import (
	"context"
	"net/netip"
	"slices"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// deleteSession is the PDN GW's end of a detach (7.2.9.1).
func (p *plugin) deleteSession(ctx context.Context, r *request, l leg) (gtpv2.Elements, error) {
	if linked, present := gtpv2.EBI.Optional(r.Elements); present && linked != l.ebi {
		return nil, gtpv2.Refuse(gtpv2.ContextNotFound)
	}
	return p.end(ctx, l, pb.ReleaseReason_RELEASE_REASON_DETACH)
}

// deleteBearer is the client's end of a release by the PDN GW (7.2.9.2).
func (p *plugin) deleteBearer(ctx context.Context, r *request, l leg) (gtpv2.Elements, error) {
	// Instance 1 is for dedicated bearers, but a default bearer named there is as surely gone.
	named := slices.AppendSeq(slices.Collect(gtpv2.EBI.Each(r.Elements)), gtpv2.EBI.At(1).Each(r.Elements))
	if len(named) == 0 {
		return nil, gtpv2.EBI.Fault(gtpv2.ConditionalIEMissing)
	}
	if !slices.Contains(named, l.ebi) {
		return nil, gtpv2.Refuse(gtpv2.ContextNotFound)
	}
	status, _ := gtpv2.Result.Optional(r.Elements)
	reply, err := p.end(ctx, l, reasonOf(status.Cause))
	return gtpv2.EBI.Append(reply, l.ebi), err
}

func (p *plugin) end(ctx context.Context, l leg, reason pb.ReleaseReason) (gtpv2.Elements, error) {
	if err := p.release(ctx, l.id, reason); err != nil {
		return nil, err
	}
	p.table.drop(l)
	return p.recovery.Append(gtpv2.WithCause(gtpv2.RequestAccepted)), nil
}

// ReleaseLeg sends Delete Bearer.
func (p *plugin) ReleaseLeg(ctx context.Context, release *pb.ReleaseLegRequest) (*pb.Empty, error) {
	if l, found := p.table.take(release.GetLeg()); found && release.GetReason() != pb.ReleaseReason_RELEASE_REASON_REPLACED {
		p.tell(ctx, l.control, l.farewell(release))
	}
	return &pb.Empty{}, nil
}

// Unbind sends Delete Session. If Bind still waits for the gateway, that is left to it.
func (p *plugin) Unbind(ctx context.Context, release *pb.ReleaseLegRequest) (*pb.Empty, error) {
	if l, found := p.table.take(release.GetLeg()); found && l.isBound() {
		p.tell(ctx, l.control, l.farewell(release))
	}
	return &pb.Empty{}, nil
}

// farewell is the request that has the peer drop the leg. The release may be nil.
func (l *leg) farewell(release *pb.ReleaseLegRequest) gtpv2.Message {
	e := gtpv2.EBI.Append(nil, l.ebi)
	if l.isClient() {
		e = gtpv2.TunnelEndpoint.Append(e, l.controlFTEID())
		return gtpv2.Message{Type: gtpv2.DeleteSessionRequest, Elements: gtpv2.AppendOuter(e, 0, l.outer(release.GetLocation()))}
	}
	if cause := causeOfRelease(l.over, release.GetReason()); cause != 0 {
		e = gtpv2.Result.Append(e, gtpv2.Status{Cause: cause})
	}
	return gtpv2.Message{Type: gtpv2.DeleteBearerRequest, Elements: e}
}

// outer is the device's address outside the tunnel, which only S2b reports.
func (l *leg) outer(location *pb.Location) netip.AddrPort {
	address, err := netip.ParseAddr(location.GetOuterAddress())
	if err != nil || l.over != gtpv2.S2b {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(address.Unmap(), uint16(location.GetOuterPort()))
}
