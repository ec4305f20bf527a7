package gtp

import (
	"context"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// servingGWUser is where Modify Bearer has the Serving GW's user plane (table 7.2.7-2).
var servingGWUser = gtpv2.TunnelEndpoint.At(1)

// modifyBearer completes a handover, moves a leg to another Serving GW or tunnel, or notes where the device is (7.2.7).
func (p *plugin) modifyBearer(ctx context.Context, r *request, before leg) (gtpv2.Elements, error) {
	after := before
	bearers, err := p.moveLeg(r, &after)
	if err != nil {
		return nil, err
	}
	modify := &pb.ModifyRequest{Leg: after.id, Activate: true}
	if err := readWhereabouts(r, &after, modify); err != nil {
		return nil, err
	}
	if after != before {
		modify.Tunnels, modify.State = after.tunnels(), after.state()
	}
	view, err := p.host.Core.Modify(ctx, modify)
	if err != nil {
		return nil, err
	}
	if !p.table.update(after) {
		return nil, gtpv2.Refuse(gtpv2.ContextNotFound)
	}
	if after.user != before.user {
		// Modify has returned, so no packet follows this one on the old path.
		p.sendNow(ctx, &pb.Datagram{
			Source: userPort(before.user.local), Destination: userPort(before.user.remote),
			Payload: gtpu.EndMarker(before.user.remoteTEID),
		})
	}
	return p.recovery.Append(modifyResponse(&after, bearers, view.GetConnection(), after.control != before.control)), nil
}

// moveLeg applies a request's F-TEIDs, and gives the EBIs that it lists.
func (p *plugin) moveLeg(r *request, l *leg) (bearers []uint8, err error) {
	sender, named := senderOf(r.Message)
	relocated := named && !l.isPeer(sender)
	if relocated {
		if sender.Type != l.over.AccessControl {
			return nil, gtpv2.TunnelEndpoint.Fault(gtpv2.MandatoryIEIncorrect)
		}
		if err := p.setPeer(l, r, sender); err != nil {
			return nil, err
		}
	}
	if flags, _ := gtpv2.Indication.Optional(r.Elements); flags.Handover && !relocated {
		return nil, nil // the Bearer Contexts are then to be ignored
	}
	bearers, own, err := listedBearers(r.Elements, l.ebi)
	switch {
	case err != nil:
		return nil, err
	case own != nil:
		return bearers, gtpv2.InBearer(p.moveUserPlane(own, l, relocated))
	case len(bearers) > 0:
		return nil, gtpv2.Refuse(gtpv2.ContextNotFound)
	case relocated:
		return nil, gtpv2.BearerContext.Fault(gtpv2.ConditionalIEMissing)
	}
	return nil, nil
}

// listedBearers gives the EBIs of the Bearer Contexts, and the content of the default bearer's.
func listedBearers(in gtpv2.Elements, defaultEBI uint8) (bearers []uint8, own gtpv2.Elements, err error) {
	for bearer := range gtpv2.BearerContext.Each(in) {
		ebi, err := gtpv2.EBI.Conditional(bearer)
		if err != nil {
			return nil, nil, gtpv2.InBearer(err)
		}
		if ebi == defaultEBI && own == nil {
			own = bearer
		}
		if bearers = append(bearers, ebi); len(bearers) == gtpv2.MaxBearers {
			break
		}
	}
	return bearers, own, nil
}

func (p *plugin) moveUserPlane(bearer gtpv2.Elements, l *leg, required bool) error {
	if l.over != gtpv2.S5 {
		return nil
	}
	fteid, err := gtpv2.FindFTEID(bearer, servingGWUser.Instance, l.over.AccessUser)
	if gtpv2.CauseOf(err) == gtpv2.ConditionalIEMissing && !required {
		return nil
	}
	if err != nil {
		return err
	}
	moved, err := p.tunnelTo(fteid, l.user.local, servingGWUser.ID)
	if err != nil {
		return err
	}
	// The peer is not told our end again, so that end cannot change its IP version.
	if moved.local != l.user.local {
		return servingGWUser.Fault(gtpv2.MandatoryIEIncorrect)
	}
	l.user.remote, l.user.remoteTEID = moved.remote, moved.remoteTEID
	return nil
}

func readWhereabouts(r *request, l *leg, modify *pb.ModifyRequest) (err error) {
	plmn, moved := gtpv2.ServingNetwork.Optional(r.Elements)
	if moved {
		l.plmn = plmn
	}
	if outer := gtpv2.ReadOuter(r.Elements, 1); outer.IsValid() || moved && l.over != gtpv2.S2b {
		modify.Location = locationOf(l.plmn, outer)
	}
	if rat, present := gtpv2.RATType.Optional(r.Elements); present {
		modify.Access, err = accessOf(l.over, rat)
	}
	return err
}

// modifyResponse gives a new Serving GW the MSISDN and charging id too (7.2.8).
func modifyResponse(l *leg, bearers []uint8, connection *pb.Connection, relocated bool) gtpv2.Elements {
	cause := gtpv2.RequestAccepted
	var rest gtpv2.Elements
	if msisdn := connection.GetSubscriber().GetMsisdn(); relocated && msisdn != "" {
		rest = gtpv2.MSISDN.Append(rest, msisdn)
	}
	for _, ebi := range bearers {
		result := gtpv2.BearerResult(ebi, gtpv2.RequestAccepted)
		if ebi != l.ebi {
			cause, result = gtpv2.RequestAcceptedPartially, gtpv2.BearerResult(ebi, gtpv2.ContextNotFound)
		} else if relocated {
			result = gtpv2.ChargingID.Append(result, defaultBearer(connection).GetChargingId())
		}
		rest = gtpv2.BearerContext.Append(rest, result)
	}
	return append(gtpv2.WithCause(cause), rest...)
}
