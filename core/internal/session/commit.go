package session

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/anchorgate/anchorgate/core/internal/record"
	"github.com/anchorgate/anchorgate/core/internal/store"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// draft is a session that is being changed, and what was taken for the change.
type draft struct {
	*record.Session
	table  *table
	ids    []uint32
	leases []netip.Addr
}

func (d *draft) newID() uint32 {
	id := d.table.newID(d.Imsi)
	d.ids = append(d.ids, id)
	return id
}

// edit changes one connection of a draft, and returns it.
type edit func(*draft) (*record.Connection, error)

// commit is the one way in which a session changes. When it returns without
// an error, the change is on disk and in the forwarding table. With one,
// nothing has changed.
//
// Procedures only edit the record. Routes, timers and releases follow from it
// here, and an id or address is freed here as soon as the record does not hold
// it, so that no procedure has a release path of its own to forget.
func (m *Manager) commit(ctx context.Context, imsi string, change edit) error {
	done, err := m.commits.take(ctx, imsi)
	if err != nil {
		return err
	}
	defer done()

	d := &draft{Session: m.table.session(imsi), table: m.table}
	var kept *record.Connection
	defer func() { m.freeUnheld(d, kept) }()

	after, err := change(d)
	if err != nil {
		return err
	}
	before := connectionByID(m.table.session(imsi), after.Shared.Id)
	reserveSequences(after)
	if err := m.save(d.Session, before, after); err != nil {
		return err
	}
	d.ids, d.leases = append(d.ids, before.IDs()...), append(d.leases, before.Leases()...)
	kept = after
	m.followUp(imsi, before, after)
	return nil
}

// save writes the store first, since the route may use sequence numbers that the record reserves.
func (m *Manager) save(session *record.Session, before, after *record.Connection) error {
	tidy(session)
	encoded, err := encode(session)
	if err != nil {
		return err
	}
	key := sessionPrefix + session.Imsi
	if err := m.Store.Commit(store.Entry{Key: key, Value: encoded}); err != nil {
		return storeFailed(err)
	}
	if err := m.install(after); err != nil {
		return errors.Join(
			pb.Errorf(pb.Cause_CAUSE_NO_RESOURCES, "the user plane refused the route: %v", err),
			m.Store.Commit(store.Entry{Key: key, Value: m.table.encoded(session.Imsi)}))
	}
	m.table.put(session.Imsi, encoded, countLive(after)-countLive(before))
	return nil
}

func (m *Manager) install(connection *record.Connection) error {
	if connection.Ended {
		m.Engine.Remove(connection.Shared.Id)
		return nil
	}
	return m.Engine.Apply(routeOf(connection))
}

func (m *Manager) freeUnheld(d *draft, kept *record.Connection) {
	held := kept.IDs()
	slices.Sort(d.ids)
	for _, id := range slices.Compact(d.ids) {
		if !slices.Contains(held, id) {
			m.table.freeID(id)
		}
	}
	leased := kept.Leases()
	for _, address := range d.leases {
		if !slices.Contains(leased, address) {
			m.addresses.Free(address)
		}
	}
}

// tidy drops what has nothing left in it.
func tidy(session *record.Session) {
	session.Connections = slices.DeleteFunc(session.Connections, func(c *record.Connection) bool { return len(c.Legs) == 0 })
	session.Attachments = slices.DeleteFunc(session.Attachments, func(a *record.Attachment) bool { return !session.IsOn(a.Access) })
}

// encode gives nothing for an empty session, which deletes it.
func encode(session *record.Session) ([]byte, error) {
	if len(session.Connections) == 0 {
		return nil, nil
	}
	return proto.Marshal(session)
}

func connectionByID(session *record.Session, id uint64) *record.Connection {
	for _, connection := range session.Connections {
		if connection.Shared.Id == id {
			return connection
		}
	}
	return nil
}

func countLive(connection *record.Connection) int {
	if connection == nil || connection.Ended {
		return 0
	}
	return 1
}
