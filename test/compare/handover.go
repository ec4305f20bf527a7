package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

// dwell is how long a phone talks on an access, once the one before has been released.
const dwell = 100 * time.Millisecond

func handover(t *trial) {
	for round := range t.rounds {
		var sides []func()
		for _, engine := range slices.Compact([]string{t.engineOr("go"), t.engineOr("ebpf")}) {
			sides = append(sides, func() { t.handOverWith(engine) })
		}
		t.inTurn(round, sides...)
	}
}

// handOverWith moves one phone to Wi-Fi and back, once for each second of the duration.
func (t *trial) handOverWith(engine string) {
	c := t.newChain()
	network := c.lte(radioAddress)
	network.WiFi = c.equip(t.ecdsaKey(), ike.ECP256, 1)
	c.runEPDG(engine, engine)
	talk, phones := newCall(network), network.Phones(1, phone.LabCard)
	t.Cleanup(func() { detach(phones) })
	t.attach(phones, phone.LTE)
	talk.start(c, &phones[0])

	moves := 2 * max(1, int(t.duration/time.Second))
	t.mustAll("handing over", load.Run(t.ctx, load.Plan{Count: moves, InFlight: 1}, func(ctx context.Context, _ int) error {
		load.Sleep(ctx, dwell)
		release, err := phones[0].HandOver(ctx)
		if err != nil {
			return err
		}
		return release(ctx)
	}))
	load.Sleep(t.ctx, dwell)
	harmed, note := talk.end()
	t.record(figure{
		What: fmt.Sprintf("%d handovers under 1,000 packets/s each way, %s engine", moves, engine),
		Unit: "lost or duplicated", Target: atMost(0), Note: note,
	}, harmed)
}
