package core_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

// wanderer is a phone that attaches, moves and detaches at random.
type wanderer struct {
	*world
	sim     *aka.Peer
	holders *sync.Map // by address
	// address is zero while it is detached.
	address netip.Addr
	detach  func(context.Context) error
	onWiFi  bool
}

// It runs alone, so that the goroutines it counts are its own.
func TestRandomOrdersThroughRealPluginsLeakNothing(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
	const phones, steps = 12, 25
	w, list, imsi := newWorld(t), "imsi,k,opc,apns\n", func(i int) string { return fmt.Sprintf("0010100000001%02d", i) }
	for i := range phones {
		list += simRow(imsi(i), "internet")
	}
	w.Put("subscribers.csv", list)
	// With 29 addresses the pool is gone round several times.
	pgw, epdg := w.PGW("apns: {internet: {pools: 10.45.0.0/27}}"), w.EPDG()

	var holders sync.Map
	var group sync.WaitGroup
	for i := range phones {
		group.Go(func() {
			phone, random := &wanderer{world: w, sim: lab.SIM(imsi(i)), holders: &holders}, rand.New(rand.NewPCG(1, uint64(i)))
			for step := range steps + 1 {
				if err := phone.step(random, step == steps); err != nil {
					t.Errorf("phone %d, step %d: %v", i, step, err)
					return
				}
			}
		})
	}
	group.Wait()
	pgw.AwaitEmpty()
	epdg.AwaitEmpty()
	expect(t, "exchanges", epdg.Counter("exchanges"), 0)
}

func (p *wanderer) step(random *rand.Rand, last bool) error {
	ctx, attached := labtest.Context(p.t), p.address.IsValid()
	if attached && (last || random.IntN(3) == 0) {
		p.holders.Delete(p.address)
		p.address = netip.Addr{}
		return p.detach(ctx)
	}
	if last {
		return nil
	}
	p.onWiFi = attached && !p.onWiFi || !attached && random.IntN(2) == 0
	address, err := p.arrive(ctx)
	if err != nil {
		return err
	}
	if attached && address != p.address {
		return fmt.Errorf("%s became %s at a handover", p.address, address)
	}
	if holder, _ := p.holders.LoadOrStore(address, p); holder != p {
		return fmt.Errorf("%s is another phone's", address)
	}
	p.address = address
	return nil
}

func (p *wanderer) arrive(ctx context.Context) (netip.Addr, error) {
	if p.onWiFi {
		wifi, err := p.tryWiFi(swu.Config{Peer: p.sim, Keep: swu.Addresses{IPv4: p.address}})
		p.detach = wifi.tunnel.Detach
		return wifi.IPv4, err
	}
	session, err := p.radio.Attach(ctx, sgw.Attach{
		Gateway: p.Address(lab.PGW), IMSI: p.sim.IMSI, APN: "internet", Handover: p.address.IsValid(), Addresses: sgw.Addresses{IPv4: p.address},
	})
	if err != nil {
		return netip.Addr{}, err
	}
	p.detach = session.Detach
	return session.IPv4, session.Activate(ctx)
}
