package main

import (
	"context"
	"fmt"
	"sync"

	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

const (
	// peakInFlight keeps the node busy, but below the point at which it refuses.
	peakInFlight = 256
	// floodInFlight is high enough that the flood does not wait for answers.
	floodInFlight = 30_000
	maxFlood      = 1_000_000
	// floodLength is in units of the duration.
	floodLength = 2
)

func overload(t *trial) {
	for range t.rounds {
		t.apart(t.overloadOnce)
	}
}

// overloadOnce finds a node's peak rate, and then has a second Serving GW offer twice that.
// Meanwhile the first one's phones talk, modify their bearers and detach.
func (t *trial) overloadOnce() {
	c := t.newChain()
	g := c.runPGW(t.engineOr("auto"))
	network := c.lte(radioAddress)
	talk, settled := newCall(network), network.Phones(t.count(20_000), phone.LabCard)
	peak := attachAll(t.ctx, settled, load.Plan{InFlight: peakInFlight})
	t.mustAll("finding the peak rate", peak)
	before := t.memory(g.processes, resident)

	seconds, rate := floodLength*t.duration.Seconds(), 2*peak.PerSecond
	newcomers := c.lte(radioAddress.Next()).Phones(min(int(rate*seconds)+1, maxFlood), func(i int) phone.Card { return phone.LabCard(len(settled) + i) })
	talk.start(c, &settled[0])
	var leavers sync.WaitGroup
	var left load.Result
	leavers.Go(func() { left = modifyAndDetach(t.ctx, settled[1:2+len(settled)/20], seconds) })
	flood := attachAll(t.ctx, newcomers, load.Plan{InFlight: floodInFlight, Rate: rate})
	leavers.Wait()
	harmed, note := talk.end()

	t.record(figure{
		What: "Twice the peak rate: attaches shed", Unit: "%",
		Note: fmt.Sprintf("peak %.0f a second, offered %.0f; %d accepted (p99 %s ms), shed %v",
			peak.PerSecond, float64(flood.Started)/flood.Offering.Seconds(), flood.Succeeded, number(flood.Latency.P99), flood.Failures),
	}, 100*float64(flood.Failed())/float64(flood.Started))
	t.record(figure{
		What: "Twice the peak rate: modify and detach", Unit: "failed", Target: atMost(0),
		Note: fmt.Sprintf("%d phones, p50 %s ms, p99 %s ms, failures %v", left.Started, number(left.Latency.P50), number(left.Latency.P99), left.Failures),
	}, float64(left.Failed()))
	t.record(figure{What: "Twice the peak rate: established stream", Unit: "lost or duplicated", Target: atMost(0), Note: note}, harmed)
	t.record(figure{
		What: "Twice the peak rate: peak memory", Unit: "MB",
		Note: fmt.Sprintf("%.0f MB before, with %d connections; %d at the end", before/1e6, len(settled), len(settled)-left.Succeeded+flood.Succeeded),
	}, t.memory(g.processes, peakResident)/1e6)
}

func attachAll(ctx context.Context, phones []phone.Phone, plan load.Plan) load.Result {
	plan.Count = len(phones)
	return load.Run(ctx, plan, func(ctx context.Context, i int) error { return phones[i].Attach(ctx, phone.LTE) })
}

// modifyAndDetach spreads the phones evenly over some seconds.
func modifyAndDetach(ctx context.Context, phones []phone.Phone, seconds float64) load.Result {
	plan := load.Plan{Count: len(phones), InFlight: len(phones), Rate: float64(len(phones)) / seconds}
	return load.Run(ctx, plan, func(ctx context.Context, i int) error {
		if err := phones[i].Modify(ctx); err != nil {
			return err
		}
		return phones[i].Detach(ctx)
	})
}
