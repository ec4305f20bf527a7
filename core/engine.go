package core

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/config"
	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/core/internal/userplane/goengine"
)

func (n *node) startEngine(context.Context) (err error) {
	n.ports.Notify = n.plugins.Notify
	options := userplane.Options{SGi: sgiOf(n.file), OnEvent: n.onEvent}
	if capture := n.config.Capture; capture != nil {
		options.Capture = func(from, to netip.AddrPort, payload []byte) {
			capture(Datagram{Time: time.Now(), From: from, To: to, Payload: payload})
		}
	}
	if n.engine, err = goengine.New(options); err == nil {
		n.atClose("user plane", n.engine.Close)
	}
	return err
}

func sgiOf(file *config.File) *userplane.SGi {
	if len(file.APNs) == 0 {
		return nil
	}
	if udp := file.Userplane.SGi.UDP; udp != nil {
		return &userplane.SGi{Listen: udp.Listen, Peer: udp.Peer}
	}
	sgi := &userplane.SGi{Device: file.Userplane.SGi.Device}
	for _, network := range file.APNs {
		sgi.Prefixes = slices.Concat(sgi.Prefixes, network.Pools, network.Static)
	}
	return sgi
}

func (n *node) onEvent(event userplane.Event) {
	if event.Kind != userplane.SequenceLow {
		n.ports.HandUp(event)
	} else if sessions := n.restored.Load(); sessions != nil {
		sessions.SequenceLow(event.Leg, event.Tunnel)
	}
}
