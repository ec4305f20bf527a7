package session

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/record"
	"github.com/anchorgate/anchorgate/core/internal/rules"
	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

const bindTimeout = 10 * time.Second

// binding is a network leg in the making.
type binding struct {
	connection uint64
	leg        uint32
	gateway    rules.Gateway
	rule       string
}

// relay serves an attach through a remote gateway. Here a handover too makes a
// new connection: the gateway holds the one that lasts, and releases the old leg.
func (m *Manager) relay(ctx context.Context, a *attach, gateway rules.Gateway, rule string) (*pb.ConnectResponse, error) {
	// A handover's stale leg is left for the gateway to release, as ending it here would end the connection there.
	if err := m.makeWay(ctx, a, relayedSource(m.table.session(a.subscriber.Imsi), a)); err != nil {
		return nil, err
	}
	if gateway.Protocol == "" { // one that only the subscription names
		gateway.Protocol = cmp.Or(m.Plugins.Offering(pb.Mobility_ServiceDesc.ServiceName)...)
	}
	id, err := m.serial.next()
	if err != nil {
		return nil, err
	}
	b := binding{connection: id, leg: m.table.newID(a.subscriber.Imsi), gateway: gateway, rule: rule}
	response, err := m.bind(ctx, a, b)
	if err != nil {
		m.Engine.Remove(b.connection)
		m.table.freeID(b.leg)
		return nil, fmt.Errorf("gateway %s: %w", gateway.Name, err)
	}
	m.logConnected(a, response.Connection, gateway.Name, rule)
	return response, nil
}

func relayedSource(session *record.Session, a *attach) *record.Connection {
	for _, connection := range session.Live() {
		if a.Handover && !connection.IsAnchored() && connection.Shared.Apn == a.grant.Apn && a.wants(connection) {
			return connection
		}
	}
	return nil
}

func (m *Manager) bind(ctx context.Context, a *attach, b binding) (*pb.ConnectResponse, error) {
	// The gateway may switch the downlink before its answer gets here (TS 23.402 8.6.2.1).
	if err := m.Engine.Apply(userplane.Route{ID: b.connection, Expected: b.leg}); err != nil {
		return nil, pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "the user plane refused the route: %v", err)
	}
	mobility := pb.NewMobilityClient(m.Plugins.To(b.gateway.Protocol))
	bindCtx, cancel := context.WithTimeout(ctx, bindTimeout)
	defer cancel()
	bound, err := mobility.Bind(bindCtx, &pb.BindRequest{
		Leg: b.leg, Gateway: b.gateway.Address.String(), Subscriber: a.subscriber, Access: a.Access, Location: a.Location,
		Apn: a.grant.Apn, PdnType: a.versions, Handover: a.Handover, Addresses: a.addresses(),
		Qos: a.qos(), Ambr: a.grant.Ambr, Wanted: a.Wanted,
	})
	var response *pb.ConnectResponse
	if err == nil {
		response, err = m.commitBinding(ctx, a, b, bound)
	}
	// The plugin may have bound the leg even as the call was given up.
	if err != nil && (bound != nil || bindCtx.Err() != nil) {
		m.chores.soon(func(ctx context.Context) {
			_, err := mobility.Unbind(ctx, &pb.ReleaseLegRequest{Leg: b.leg, Reason: pb.ReleaseReason_RELEASE_REASON_NEVER_ACTIVE})
			m.logChore("undoing a binding", b.leg, err)
		})
	}
	return response, err
}

func (m *Manager) commitBinding(ctx context.Context, a *attach, b binding, bound *pb.BindResponse) (*pb.ConnectResponse, error) {
	if err := m.checkLeg(b.gateway.Protocol, bound.Tunnels, bound.State); err != nil {
		return nil, err
	}
	if len(record.Addresses(bound.Addresses)) == 0 {
		return nil, pb.Errorf(pb.Cause_CAUSE_DENIED, "it gave no address")
	}
	var response *pb.ConnectResponse
	err := m.commit(ctx, a.subscriber.Imsi, func(d *draft) (_ *record.Connection, err error) {
		connection := d.newConnection(b.connection, a, b.gateway.Name, b.rule)
		connection.GatewayAddress, connection.GatewayProtocol = b.gateway.Address.String(), b.gateway.Protocol
		shared, bearer := connection.Shared, connection.Shared.Bearers[0]
		shared.Addresses, shared.Parameters, shared.Ambr = bound.Addresses, bound.Parameters, cmp.Or(bound.Ambr, shared.Ambr)
		bearer.ChargingId, bearer.Qos = bound.ChargingId, cmp.Or(bound.Qos, bearer.Qos)

		network := &record.Leg{
			Shared: &pb.Leg{Id: b.leg, Side: pb.Side_SIDE_NETWORK, Phase: pb.Phase_PHASE_ACTIVE, State: bound.State},
			Owner:  b.gateway.Protocol,
		}
		if err := d.setTunnels(network, bound.Tunnels); err != nil {
			return nil, err
		}
		connection.Legs = append(connection.Legs, network)
		response, err = d.join(connection, a)
		return connection, err
	})
	return response, err
}
