package session

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/config"
	"github.com/anchorgate/anchorgate/core/internal/record"
	"github.com/anchorgate/anchorgate/core/internal/rules"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

const (
	// maxPerSubscriber lets each of two accesses, or a node that is its own peer, use all 15 bearer ids.
	maxPerSubscriber = 32
	maxLegs          = 32
	// replyMargin is the least time that a reply is given to reach its caller.
	replyMargin = 20 * time.Millisecond
)

// Connect makes an access leg, on a new connection or on one that is handed over.
func (m *Manager) Connect(ctx context.Context, owner string, request *pb.ConnectRequest) (*pb.ConnectResponse, error) {
	a, err := m.admit(owner, request)
	var response *pb.ConnectResponse
	if err == nil {
		response, err = m.connect(ctx, a)
	}
	if err != nil {
		m.refusals.Do(func() {
			m.Log.Info("refused", "imsi", a.subscriber.GetImsi(), "access", request.Access.GetType(),
				"cause", lowerName(pb.CauseOf(err), "CAUSE_"), "reason", err)
		})
		return nil, err
	}
	// A caller that died or gave up meanwhile will never learn of the leg.
	if deadline, has := ctx.Deadline(); ctx.Err() != nil || has && time.Until(deadline) < replyMargin {
		m.giveUp(response.Leg.Id)
		return nil, context.DeadlineExceeded
	}
	return response, nil
}

func (m *Manager) connect(ctx context.Context, a *attach) (*pb.ConnectResponse, error) {
	done, err := m.attaches.take(ctx, a.turn())
	if err != nil {
		return nil, err
	}
	defer done()

	local := rules.Gateway{Name: config.Local}
	switch {
	case a.exchange == nil:
		return m.connectTo(ctx, a, local, "")
	case a.mode() == rules.DSMIPv6:
		// The device gets a local address, and finds its Home Agent by itself (TS 23.402 4.1.3.2.1).
		return m.anchor(ctx, a, m.Config.Node.CareOfAPN, "")
	}
	response, err := m.selectAndConnect(ctx, a)
	if a.Handover && pb.CauseOf(err) == pb.Cause_CAUSE_NOT_FOUND {
		// The old connection is gone. A new address serves the device better than none.
		a.Handover = false
		return m.selectAndConnect(ctx, a)
	}
	return response, err
}

func (m *Manager) connectTo(ctx context.Context, a *attach, gateway rules.Gateway, rule string) (*pb.ConnectResponse, error) {
	if gateway.IsLocal() {
		return m.anchor(ctx, a, a.grant.Apn, rule)
	}
	return m.relay(ctx, a, gateway, rule)
}

// makeWay ends what an attach shows to be stale, and checks that there is room for it.
// Stale are a leg that has its key (TS 29.274 7.2.1), and a connection that has its static address.
func (m *Manager) makeWay(ctx context.Context, a *attach, handedOver *record.Connection) error {
	session := m.table.session(a.subscriber.Imsi)
	for _, connection := range session.Connections {
		if connection.Shared.Id == handedOver.GetShared().GetId() {
			continue
		}
		for _, leg := range connection.Legs {
			if err := m.clearIfStale(ctx, a, connection, leg); err != nil && pb.CauseOf(err) != pb.Cause_CAUSE_NOT_FOUND {
				return err
			}
		}
	}
	if handedOver != nil {
		return nil
	}
	if len(session.Connections) >= 2*maxPerSubscriber || len(session.Live()) >= maxPerSubscriber {
		return pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "a subscriber has at most %d connections", maxPerSubscriber)
	}
	if _, connections, _ := m.table.size(); connections >= m.Config.Node.MaxConnections {
		return pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "the node holds node.max_connections, %d", m.Config.Node.MaxConnections)
	}
	return nil
}

func (m *Manager) clearIfStale(ctx context.Context, a *attach, connection *record.Connection, leg *record.Leg) error {
	var reason pb.ReleaseReason
	switch {
	case a.Key != "" && leg.Key == a.Key && leg.Owner == a.owner && leg.Reason != pb.ReleaseReason_RELEASE_REASON_REPLACED:
		reason = pb.ReleaseReason_RELEASE_REASON_REPLACED
	case !a.Handover && leg.Serves() && connection.Pool == a.grant.Apn && a.wants(connection):
		reason = pb.ReleaseReason_RELEASE_REASON_DETACH
	default:
		return nil
	}
	return m.commitLeg(ctx, leg.Shared.Id, func(_ *draft, connection *record.Connection, leg *record.Leg) error {
		leg.Reason = reason
		dismiss(connection, leg, reason)
		return nil
	})
}

func (m *Manager) giveUp(id uint32) {
	m.chores.soon(func(ctx context.Context) {
		m.logChore("giving up a leg", id, m.commitLeg(ctx, id, func(_ *draft, connection *record.Connection, leg *record.Leg) error {
			dismiss(connection, leg, pb.ReleaseReason_RELEASE_REASON_NEVER_ACTIVE)
			return nil
		}))
	})
}

// newConnection adds a connection that has neither addresses nor legs yet.
func (d *draft) newConnection(id uint64, a *attach, gateway, rule string) *record.Connection {
	connection := &record.Connection{
		Shared: &pb.Connection{
			Id: id, Subscriber: a.subscriber, Apn: a.grant.Apn, Ambr: a.grant.Ambr,
			Bearers: []*pb.Bearer{{Qos: a.qos(), ChargingId: uint32(id)}},
		},
		Gateway: gateway, GatewayRule: rule, CreatedUnix: time.Now().Unix(),
	}
	d.Connections = append(d.Connections, connection)
	return connection
}

// qos falls back to best effort.
func (a *attach) qos() *pb.Qos {
	return cmp.Or(a.grant.Qos, &pb.Qos{Qci: 9, Priority: 8, Preemptable: true})
}

// join gives a connection the attach's leg, and the session its attachment.
func (d *draft) join(connection *record.Connection, a *attach) (*pb.ConnectResponse, error) {
	if len(connection.Legs) >= maxLegs {
		return nil, pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "the connection's last %d handovers have not finished", maxLegs)
	}
	leg := &record.Leg{
		Shared: &pb.Leg{
			Id: d.newID(), Side: pb.Side_SIDE_ACCESS, Phase: pb.Phase_PHASE_PENDING,
			State: a.State, Access: a.Access, Location: a.Location,
		},
		Owner: a.owner, Key: a.Key, AdvertisePrefix: a.AdvertisePrefix,
	}
	// A copy, since a failed attempt must not leave its ids in the request.
	if err := d.setTunnels(leg, cloneTunnels(a.Tunnels)); err != nil {
		return nil, err
	}
	addAccessLeg(connection, leg)
	if a.Activate {
		activate(connection, leg)
	}
	if e := a.exchange; e != nil {
		d.Attachments = slices.DeleteFunc(d.Attachments, func(old *record.Attachment) bool { return old.Access == a.Access.Type })
		d.Attachments = append(d.Attachments, &record.Attachment{
			Access: a.Access.Type, Profile: e.profile, Mode: modeOf(e.decision.Mode), IpmsRule: e.decision.Rule,
		})
	}
	return &pb.ConnectResponse{Connection: connection.Shared, Leg: leg.Shared, Narrowing: a.narrowing(connection)}, nil
}

func (a *attach) narrowing(connection *record.Connection) pb.Narrowing {
	switch granted := versionsOf(connection.Shared.Addresses); {
	case a.PdnType&^granted == 0:
		return pb.Narrowing_NARROWING_UNSPECIFIED
	case a.versions != a.PdnType:
		return pb.Narrowing_NARROWING_SUBSCRIPTION
	}
	return pb.Narrowing_NARROWING_NETWORK
}

// versionsOf relies on PdnType being a bit set: IPv4 is 1, IPv6 is 2, and both are 3.
func versionsOf(addresses *pb.Addresses) pb.PdnType {
	var versions pb.PdnType
	if addresses.GetIpv4() != "" {
		versions |= pb.PdnType_PDN_TYPE_IPV4
	}
	if addresses.GetIpv6Prefix() != "" {
		versions |= pb.PdnType_PDN_TYPE_IPV6
	}
	return versions
}

func (m *Manager) logConnected(a *attach, connection *pb.Connection, gateway, rule string) {
	attributes := []any{
		"imsi", a.subscriber.Imsi, "apn", connection.Apn, "access", a.Access.Type,
		"ipv4", connection.Addresses.Ipv4, "ipv6", connection.Addresses.Ipv6Prefix, "charging_id", connection.Bearers[0].ChargingId,
	}
	if a.exchange != nil {
		attributes = append(attributes, "mode", a.mode(), "ipms_rule", a.exchange.decision.Rule, "gateway", gateway, "pdn_gw_rule", rule)
	}
	m.Log.Info("connected", attributes...)
}
