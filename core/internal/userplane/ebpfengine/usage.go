package ebpfengine

import (
	"slices"
	"sync/atomic"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

// usage reads what the programs have counted in a record.
func (r *record) usage() *userplane.Usage {
	if r == nil {
		return nil
	}
	var u userplane.Usage
	for i := range int(r.bearers) {
		up, down := r.bearer(i, uplink), r.bearer(i, downlink)
		u.Bearers = append(u.Bearers, userplane.BearerUsage{
			ID:            up.Id,
			UplinkPackets: atomic.LoadUint64(&up.Packets), UplinkBytes: atomic.LoadUint64(&up.Bytes),
			DownlinkPackets: atomic.LoadUint64(&down.Packets), DownlinkBytes: atomic.LoadUint64(&down.Bytes),
		})
	}
	for _, number := range r.tunnelCells() {
		t := cell[bpfTunnel](r.kernel.cells, number)
		u.Tunnels = append(u.Tunnels, userplane.TunnelUsage{
			LocalID: t.LocalId, Received: atomic.LoadUint64(&t.Received), Sent: atomic.LoadUint64(&t.Sent),
		})
	}
	return &u
}

// blankUsage names a route's bearers and tunnels, and counts nothing.
func blankUsage(model *userplane.Route) *userplane.Usage {
	var u userplane.Usage
	for _, b := range model.Bearers {
		u.Bearers = append(u.Bearers, userplane.BearerUsage{ID: b.ID})
	}
	for t := range tunnelsOf(model) {
		u.Tunnels = append(u.Tunnels, userplane.TunnelUsage{LocalID: t.LocalID})
	}
	return &u
}

// addUsage adds the counts of the bearers and tunnels that sum names. More may be nil.
func addUsage(sum, more *userplane.Usage) {
	if more == nil {
		return
	}
	for _, b := range more.Bearers {
		if i := slices.IndexFunc(sum.Bearers, func(other userplane.BearerUsage) bool { return other.ID == b.ID }); i >= 0 {
			to := &sum.Bearers[i]
			to.UplinkPackets, to.UplinkBytes = to.UplinkPackets+b.UplinkPackets, to.UplinkBytes+b.UplinkBytes
			to.DownlinkPackets, to.DownlinkBytes = to.DownlinkPackets+b.DownlinkPackets, to.DownlinkBytes+b.DownlinkBytes
		}
	}
	for _, t := range more.Tunnels {
		if i := slices.IndexFunc(sum.Tunnels, func(other userplane.TunnelUsage) bool { return other.LocalID == t.LocalID }); i >= 0 {
			sum.Tunnels[i].Received += t.Received
			sum.Tunnels[i].Sent += t.Sent
		}
	}
}

// addTotals adds what the programs have counted to the Go engine's counters.
func (k *kernel) addTotals(counters map[string]uint64) {
	var perCPU []bpfTotals
	if err := k.objects.Totals.Lookup(uint32(0), &perCPU); err != nil {
		k.warn("cannot read the kernel's counters", err)
	}
	for _, t := range perCPU {
		counters["uplink_packets"] += t.Forwarded[uplink]
		counters["downlink_packets"] += t.Forwarded[downlink]
		counters["dropped_rate"] += t.DroppedRate
		counters["dropped_send_failed"] += t.DroppedSendFailed
		counters["kernel_uplink_packets"] += t.Forwarded[uplink]
		counters["kernel_downlink_packets"] += t.Forwarded[downlink]
		counters["kernel_split_batches"] += t.Split
		counters["kernel_direct_packets"] += t.Direct
	}
}
