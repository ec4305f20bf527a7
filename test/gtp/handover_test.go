package gtp_test

import (
	"slices"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
)

func (r *rig) awaitOneLeg() {
	r.t.Helper()
	labtest.Eventually(r.t, "the old leg to go", func() bool { return len(only(r.t, r.pgw).Legs) == 1 })
}

func TestHandoverBetweenAllInterfacesKeepsAddressesAndChargingID(t *testing.T) {
	r := newRig(t, "node: {handover_drain: 20ms}")
	peers := map[*gtpv2.Interface]*peer{gtpv2.S5: r.peer(100), gtpv2.S2a: r.peer(101), gtpv2.S2b: r.peer(102)}
	old := peers[gtpv2.S5].attach(gtpv2.S5)
	for _, step := range []struct {
		to    *gtpv2.Interface
		cause gtpv2.Cause
	}{{gtpv2.S2b, 4}, {gtpv2.S5, 10}, {gtpv2.S2a, 4}, {gtpv2.S2b, 0}, {gtpv2.S2a, 0}, {gtpv2.S5, 10}} {
		moved := peers[step.to].handOver(step.to, old)
		same(t, "what is kept", []any{moved.device, moved.got.ChargingID}, []any{old.device, old.got.ChargingID})
		if step.to == gtpv2.S5 {
			r.carries(old.tunnel)
			r.carriesUplink(moved.tunnel)
			moved.activate()
		}
		r.carries(moved.tunnel)

		release := old.peer.accept(gtpv2.DeleteBearerRequest)
		status, _ := gtpv2.Result.Optional(release.Elements)
		same(t, "Delete Bearer after the move to "+step.to.Name,
			[]any{release.TEID, value(t, gtpv2.EBI, release.Elements), status.Cause}, []any{old.asked.Control.TEID, old.asked.EBI, step.cause})
		r.awaitOneLeg()
		r.carries(moved.tunnel)
		old = moved
	}
	old.detach()
	r.pgw.AwaitEmpty()
}

func TestOldAccessMayDeleteItsLegWithoutEndingTheConnection(t *testing.T) {
	r := newRig(t, "node: {handover_drain: 25s}")
	wifi := r.peer(100).attach(gtpv2.S2b)
	lte := r.peer(101).handOver(gtpv2.S5, wifi)
	wifi.detach()
	lte.activate()
	r.carries(lte.tunnel)
}

func TestAbandonedHandoverLeavesTheOldLeg(t *testing.T) {
	r := newRig(t)
	wifi := r.peer(100).attach(gtpv2.S2b)
	r.peer(101).handOver(gtpv2.S5, wifi).detach()
	r.awaitOneLeg()
	r.carries(wifi.tunnel)
}

func TestUnansweredDeleteBearerIsRepeatedAndThenGivenUp(t *testing.T) {
	r := newRig(t, "plugins: {gtp: {response_wait: 20ms, tries: 3}}")
	silent := r.peer(100)
	wifi := r.peer(101).handOver(gtpv2.S2b, silent.attach(gtpv2.S5))
	first := silent.expect(gtpv2.DeleteBearerRequest)
	for range 2 {
		same(t, "the copy", next(t, "a copy", silent.requests), first)
	}
	r.awaitOneLeg()
	silent.echo()
	same(t, "the number of further copies", len(silent.requests), 0)
	r.carries(wifi.tunnel)
}

func TestServingGWRelocation(t *testing.T) {
	r := newRig(t)
	source, target := r.peer(100), r.peer(101)
	before := source.attach(gtpv2.S5)
	request, after := target.relocation(before)
	reply := after.succeeds(request).Elements
	same(t, "the MSISDN and charging id",
		[]any{value(t, gtpv2.MSISDN, reply), value(t, gtpv2.ChargingID, value(t, gtpv2.BearerContext, reply))},
		[]any{before.asked.MSISDN, before.got.ChargingID})
	same(t, "the end marker's tunnel", source.nextUser(gtpu.TypeEndMarker).TEID, before.ours)
	r.carries(after.tunnel)

	// Nothing that the old Serving GW does touches the leg any more.
	hasCause(t, source.ask(before.deletion()), gtpv2.InvalidPeer)
	source.sendUser(gtpu.ErrorIndication(before.ours, source.address, gtpu.Port))
	awaitCounter(t, r.pgw, "error_indications_ignored", 1)
	source.echo()
	source.counter.Add(1)
	source.echo()
	r.pgw.Kill("gtp")
	r.carries(after.tunnel)
	after.detach()
}

func TestModifyBearerEndsTheOldTunnelOnlyIfItMoves(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	s := p.attach(gtpv2.S5)
	modify := func(teid uint32, more gtpv2.Elements) gtpv2.Message {
		bearer := gtpv2.TunnelEndpoint.At(1).Append(gtpv2.EBI.Append(nil, 5), gtpv2.NewFTEID(gtpv2.S5.AccessUser, teid, p.address))
		return s.message(gtpv2.ModifyBearerRequest, gtpv2.BearerContext.Append(more, bearer))
	}
	s.succeeds(modify(s.ours, gtpv2.TunnelEndpoint.Append(nil, s.asked.Control)))
	s.succeeds(modify(7, gtpv2.Indication.Append(nil, gtpv2.Flags{Handover: true}))) // whose bearers are ignored
	r.carries(s.tunnel)

	s.succeeds(modify(7, nil))
	same(t, "the end marker's tunnel", p.nextUser(gtpu.TypeEndMarker).TEID, s.ours)
	s.ours = 7
	r.carries(s.tunnel)
}

func TestFaultyModifyBearerChangesNothing(t *testing.T) {
	r := newRig(t)
	source, target := r.peer(100), r.peer(101)
	s := source.attach(gtpv2.S5)
	for _, c := range []struct {
		element gtpv2.ID
		value   []byte
		want    gtpv2.Cause
	}{
		{gtpv2.BearerContext.ID, nil, gtpv2.ConditionalIEMissing},
		{gtpv2.TunnelEndpoint.At(1).ID, nil, gtpv2.ConditionalIEMissing},
		{gtpv2.TunnelEndpoint.At(1).ID, []byte{0x84, 0, 0, 0, 1, 0, 0, 0, 0}, gtpv2.MandatoryIEIncorrect},
		{gtpv2.EBI.ID, nil, gtpv2.ConditionalIEMissing},
		{gtpv2.EBI.ID, []byte{9}, gtpv2.ContextNotFound},
	} {
		request, moved := target.relocation(s)
		request.Elements = replace(request.Elements, c.element, c.value)
		reply := target.ask(request)
		hasCause(t, reply, c.want)
		same(t, "the TEID", reply.TEID, moved.asked.Control.TEID)
		r.carries(s.tunnel)
	}

	bearers := gtpv2.BearerContext.Append(gtpv2.BearerContext.Append(nil, gtpv2.EBI.Append(nil, 5)), gtpv2.EBI.Append(nil, 9))
	reply := source.ask(s.message(gtpv2.ModifyBearerRequest, bearers))
	hasCause(t, reply, gtpv2.RequestAcceptedPartially)
	same(t, "the bearers", slices.Collect(gtpv2.BearerContext.Each(reply.Elements)),
		[]gtpv2.Elements{gtpv2.BearerResult(5, gtpv2.RequestAccepted), gtpv2.BearerResult(9, gtpv2.ContextNotFound)})
}

func TestSimulatedServingGW(t *testing.T) {
	r := newRig(t)
	lte, err := sgw.Listen(r.Address(lab.SGW))
	labtest.Must(t, err)
	t.Cleanup(func() { labtest.Must(t, lte.Close()) })
	ctx, inbox := labtest.Context(t), labtest.NewInbox()
	attach := sgw.Attach{Gateway: r.Address(lab.PGW), IMSI: lab.IMSI, APN: "wap", OnPacket: inbox.Put}
	_, err = lte.Attach(ctx, attach)
	same(t, "the cause", gtpv2.CauseOf(err), gtpv2.MissingOrUnknownAPN)

	attach.APN = "internet"
	first, err := lte.Attach(ctx, attach)
	labtest.Must(t, err)
	same(t, "the first DNS server", first.DNS[0], ip("192.0.2.53"))
	wifi := r.peer(100).handOver(gtpv2.S2b, session{
		asked: gtpv2.SessionRequest{IMSI: lab.IMSI}, got: gtpv2.SessionResponse{Address: gtpv2.PAA{Type: gtpv2.IPv4, IPv4: first.IPv4}},
	})
	next(t, "the release", first.Done())
	same(t, "the release's cause", first.ReleaseCause(), gtpv2.RATChangedToNon3GPP)

	attach.Handover = true
	second, err := lte.Attach(ctx, attach)
	labtest.Must(t, err)
	labtest.Must(t, second.Activate(ctx))
	same(t, "what is kept", []any{second.Addresses, second.ChargingID}, []any{first.Addresses, first.ChargingID})
	uplink, downlink := packets(second.IPv4)
	labtest.Must(t, second.Send(uplink))
	labtest.Must(t, r.network.Send(downlink))
	same(t, "the packets", [][]byte{r.arrived.Next(t), inbox.Next(t)}, [][]byte{uplink, downlink})
	wifi.peer.accept(gtpv2.DeleteBearerRequest)
	labtest.Must(t, second.Detach(ctx))
	r.pgw.AwaitEmpty()
}
