package epdg_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

func isDeletion(m *ike.Message) bool { return !m.Response && m.Deletes != nil }

func deleting(spis ...uint32) ike.Body {
	return ike.Body{Deletes: []ike.Delete{{Protocol: ike.ESP, SPIs: spis}}}
}

// deletions lists the gateway's DELETE payloads and errors as tshark reads them.
func (r *rig) deletions(tshark *outside.Tshark) []string {
	var got []string
	for _, row := range tshark.Fields(r.fromGateway()+" && (isakmp.delete.protoid || isakmp.notify.msgtype < 16384)",
		"isakmp.flag_r", "isakmp.delete.protoid", "isakmp.delete.spi", "isakmp.notify.msgtype") {
		got = append(got, fmt.Sprintf("response=%s protocol=%s spi=%s notify=%s",
			row["isakmp.flag_r"], row["isakmp.delete.protoid"], row["isakmp.delete.spi"], row["isakmp.notify.msgtype"]))
	}
	return slices.Compact(got)
}

func TestTheGatewayDisconnects(t *testing.T) {
	labtest.Proves(t, labtest.Simulator, "24.302/7.4.3.1")
	r := newRig(t, "liveness: 50ms, rekey_packets: 3")
	p := r.attach()
	worn := p.State().OutboundSPI

	// A child that has carried its share is replaced, and it alone is deleted.
	r.carries(p)
	labtest.Must(t, pass(datagram(p.IPv4, false), r.network.Send, p.downlink))
	equal(t, "the first deletion", p.await(t, "a DELETE", isDeletion).Deletes, deleting(worn).Deletes)
	r.carries(p)

	// The phone moves to LTE, so the PDN GW releases the leg.
	lte := r.onLTE(sgw.Attach{Handover: true, Addresses: sgw.Addresses(p.Addresses)})
	labtest.Must(t, lte.Activate(labtest.Context(t)))
	p.awaitEnd(t, swu.ErrReleased)
	r.epdg.AwaitEmpty()

	r.judge(func(t *testing.T, tshark *outside.Tshark) {
		equal(t, "the deletions", r.deletions(tshark), []string{
			fmt.Sprintf("response=0 protocol=3 spi=%08x notify=", worn), "response=0 protocol=1 spi= notify=",
		})
	}, "24.302/7.4.3.1")
}

func TestThePhoneDisconnects(t *testing.T) {
	labtest.Proves(t, labtest.Simulator, "24.302/7.4.3.2")
	r := newRig(t, "")
	p, other := r.attach(), r.attach(apn("internet"))
	child := p.State()

	equal(t, "an unknown SPI", p.inform(t, deleting(child.InboundSPI^1)).Err(), error(ike.InvalidSPI))
	r.carries(p)

	equal(t, "the paired SPI", p.inform(t, deleting(child.InboundSPI)).Deletes, deleting(child.OutboundSPI).Deletes)
	labtest.Must(t, p.Send(datagram(p.IPv4, true)))
	labtest.Must(t, r.network.Send(datagram(p.IPv4, false)))
	r.carries(other) // so the packet before went nowhere
	p.awaitEnd(t, swu.ErrReleased)
	equal(t, "packets through the deleted child", len(p.downlink.C), 0)
	r.awaitSessions(1)

	labtest.Must(t, other.RekeyChild(labtest.Context(t))) // it now has two children
	labtest.Must(t, other.Detach(labtest.Context(t)))
	r.awaitEmpty()

	r.judge(func(t *testing.T, tshark *outside.Tshark) {
		equal(t, "the deletions", r.deletions(tshark)[:3], []string{
			"response=1 protocol= spi= notify=11",
			fmt.Sprintf("response=1 protocol=3 spi=%08x notify=", child.OutboundSPI),
			"response=0 protocol=1 spi= notify=",
		})
	}, "24.302/7.4.3.2")
}

func TestLostDeleteResponse(t *testing.T) {
	r := newRig(t, "")
	var lossy fault
	p := r.attach(lossy.losing(func(_ ike.Header, sent bool) bool { return !sent && lossy.lost.Load() == 0 }))
	lossy.on.Store(true)
	labtest.Must(t, p.Detach(labtest.Context(t)))
	r.awaitCounter("request_repeated", 1)
	r.awaitEmpty()
}

func TestASilentPhoneIsReleased(t *testing.T) {
	r := newRig(t, "liveness: 50ms, retransmit_wait: 100ms, retransmit_tries: 5")
	lives, dies := r.attach(), r.attach()
	dies.Close()
	r.awaitSessions(1)
	equal(t, "phones lost", r.counter("phone_lost"), 1)
	if checks := lives.heard(isRequest); len(checks) == 0 {
		t.Error("the idle phone was never checked")
	}
	r.carries(lives)
}

func TestTrafficSparesTheLivenessCheck(t *testing.T) {
	r := newRig(t, "liveness: 1s")
	busy := r.attach()
	stop := r.flow(busy.IPv4, true, busy.Send, r.uplink)
	before := len(busy.heard(isRequest))
	idle := r.attach()
	labtest.Eventually(t, "three checks of the idle phone", func() bool { return len(idle.heard(isRequest)) >= 3 })
	// One is allowed for, since a busy machine may stall the flow.
	if checks := len(busy.heard(isRequest)) - before; checks > 1 {
		t.Errorf("the busy phone was checked %d times", checks)
	}
	stop()
}
