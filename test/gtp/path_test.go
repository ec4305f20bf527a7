package gtp_test

import (
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

// quickEchoes never lets an answering peer fail, however slow the machine.
const quickEchoes = "plugins: {gtp: {echo_interval: 20ms, response_wait: 30s}}"

// attachAs makes a session whose request carries a restart counter.
func (p *peer) attachAs(counter uint8) session {
	p.t.Helper()
	p.counter.Store(uint32(counter))
	asked := p.request(gtpv2.S5)
	asked.Recovery = gtpv2.Counter{Value: counter, Known: true}
	return p.create(asked)
}

// awaitEchoes waits until the node has acted on an echo response sent from now on.
func (p *peer) awaitEchoes() {
	p.t.Helper()
	enough := p.echoes.Load() + 3
	labtest.Eventually(p.t, "the node's echoes", func() bool { return p.echoes.Load() >= enough })
}

func TestEchoFromAPeerWithNoContext(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	counter := p.echo()
	for _, elements := range []gtpv2.Elements{nil, raw(gtpv2.ID{Type: 152}, 1), raw(gtpv2.ID{Type: 255}, 0, 1, 2), {3, 0, 9}} {
		reply := p.ask(gtpv2.Message{Type: gtpv2.EchoRequest, Elements: elements})
		same(t, "the response", reply.Elements, gtpv2.Recovery.Append(nil, counter))
	}
	same(t, "the counter in Create Session Response", p.attach(gtpv2.S5).got.Recovery, gtpv2.Counter{Value: counter, Known: true})
}

func TestPeerRestartReleasesItsLegsAlone(t *testing.T) {
	r := newRig(t)
	p, bystander := r.peer(100), r.peer(101).attachAs(255)
	old := p.attachAs(255)
	p.attach(gtpv2.S2b)
	fresh := p.attachAs(0) // the counter wraps
	hasCause(t, p.ask(old.deletion()), gtpv2.ContextNotFound)
	awaitConnections(t, r.pgw, 2)
	r.carries(fresh.tunnel)

	p.counter.Add(1)
	p.echo()
	awaitConnections(t, r.pgw, 1)
	r.carries(bystander.tunnel)
	same(t, "the number of requests to the restarted peer", len(p.requests), 0)
}

func TestRestartIsSeenInEchoesAlone(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	p.echo()
	asked := p.request(gtpv2.S5)
	first := p.sessionFrom(asked, p.exchange(asked.Message().Bytes()))
	p.counter.Add(1)
	p.echo()
	r.pgw.AwaitEmpty()

	// It starts its numbers over, so this request is the first one octet for octet.
	second := p.sessionFrom(asked, p.exchange(asked.Message().Bytes()))
	if second.got.ChargingID == first.got.ChargingID {
		t.Error("the restarted peer was answered from the cache")
	}
	r.carries(second.tunnel)
}

func TestCounterThatGoesBackIsCheckedByEcho(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	s := p.attachAs(10)
	p.ask(gtpv2.Message{Type: gtpv2.EchoRequest, Elements: gtpv2.Recovery.Append(nil, 9)}) // one that was overtaken
	labtest.Eventually(t, "the node's echo", func() bool { return p.echoes.Load() > 0 })
	s.activate()

	fresh := p.attachAs(3) // the peer has lost its counter
	labtest.Eventually(t, "the old session to go", func() bool { p.echo(); return len(r.pgw.Sessions()) == 1 })
	r.carries(fresh.tunnel)
}

func TestPeerCannotRestartAnother(t *testing.T) {
	r := newRig(t)
	victim, other := r.peer(100), r.peer(101)
	s := victim.attachAs(10)
	asked := victim.request(gtpv2.S5)
	asked.Recovery = gtpv2.Counter{Value: 11, Known: true}
	other.create(asked)
	s.activate()
	r.carries(s.tunnel)
}

func TestPeriodicEchoFindsARestart(t *testing.T) {
	r := newRig(t, quickEchoes)
	p := r.peer(100)
	s := p.attach(gtpv2.S2a)
	p.awaitEchoes()
	r.carries(s.tunnel)
	p.counter.Add(1)
	r.pgw.AwaitEmpty()
}

func TestPathFailureReleasesThatPeersLegs(t *testing.T) {
	r := newRig(t, "plugins: {gtp: {echo_interval: 20ms, response_wait: 500ms, tries: 2, missed_echoes: 3}}")
	failing, bystander := r.peer(100), r.peer(101).attach(gtpv2.S5)
	failing.silent.Store(true)
	failing.attach(gtpv2.S2b)
	awaitConnections(t, r.pgw, 1)
	labtest.Eventually(t, "three rounds of two echoes", func() bool { return failing.echoes.Load() == 6 })
	awaitCounter(t, r.pgw, "path_failed", 1)
	r.carries(bystander.tunnel)
	r.carries(failing.attach(gtpv2.S2b).tunnel)
}

func TestOwnCounterAdvancesOnlyWhenNoLegComesBack(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	first := p.echo()
	r.pgw.Restart()
	same(t, "the counter after an empty restart", p.echo(), first+1)
	s := p.attach(gtpv2.S5)
	r.pgw.Kill("gtp")
	r.pgw.Restart()
	same(t, "the counter after restarts with a leg", p.echo(), first+1)
	r.carries(s.tunnel)
	s.detach()
	r.pgw.Kill("gtp")
	same(t, "the counter after an empty kill", p.echo(), first+2)
}

func TestPeerRestartWhileWeWereDown(t *testing.T) {
	r := newRig(t, quickEchoes)
	byRequest, byEcho, unchanged := r.peer(100), r.peer(101), r.peer(102)
	byRequest.attachAs(7)
	byEcho.attach(gtpv2.S5)
	kept := unchanged.attach(gtpv2.S5)
	byEcho.awaitEchoes()

	// Counters are stored in the order learnt, by the worker that also releases legs.
	for range 2 {
		last := unchanged.attach(gtpv2.S5)
		unchanged.sendUser(gtpu.ErrorIndication(last.ours, unchanged.address, gtpu.Port))
		unchanged.accept(gtpv2.DeleteBearerRequest)
		awaitConnections(t, r.pgw, 3)
	}
	labtest.Must(t, r.pgw.Stop())
	byRequest.counter.Add(1)
	byEcho.counter.Add(1)
	r.pgw.Restart()
	awaitConnections(t, r.pgw, 1)
	unchanged.awaitEchoes()
	r.carries(kept.tunnel)
}

func TestKilledPluginTakesItsLegsBack(t *testing.T) {
	r := newRig(t)
	sgw, epdg := r.peer(100), r.peer(101)
	idle, wifi := sgw.attach(gtpv2.S5), epdg.attach(gtpv2.S2b)
	pending := sgw.handOver(gtpv2.S5, wifi)
	r.pgw.Kill("gtp")

	r.carries(wifi.tunnel)
	pending.activate()
	r.carries(pending.tunnel)
	release := epdg.accept(gtpv2.DeleteBearerRequest)
	hasCause(t, release, gtpv2.AccessChangedTo3GPP)
	same(t, "the TEID", release.TEID, wifi.asked.Control.TEID)
	pending.detach()
	sgw.sendUser(gtpu.ErrorIndication(idle.ours, sgw.address, gtpu.Port))
	r.pgw.AwaitEmpty()
}

func TestLegsOfAnAddressNoLongerListenedOnAreReleased(t *testing.T) {
	r := newRig(t, "plugins: {gtp: {listen: [NET.1, NET.101]}}")
	kept := r.peer(100).attach(gtpv2.S5)
	newPeer(t, r.Address(102), r.Address(101)).attach(gtpv2.S2b)
	r.pgw.Rewrite("plugins: {gtp: {listen: NET.1}}")
	r.pgw.Restart()
	awaitConnections(t, r.pgw, 1)
	r.carries(kept.tunnel)
}
