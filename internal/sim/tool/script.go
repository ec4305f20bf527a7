package tool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
	"github.com/anchorgate/anchorgate/sdk"
)

var errTimeout = errors.New("--timeout ran out")

// script is one run.
type script struct {
	*options
	phones   []phone.Phone
	pings    *load.Stream
	progress progress
	report   report
}

func (o *options) play(ctx context.Context, plugins []sdk.Definition, out, messages io.Writer) (err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, o.timeout, errTimeout)
	defer cancel()
	s := &script{options: o, pings: load.NewStream(), progress: newProgress(messages)}
	site := &site{Network: phone.Network{
		Home: gtpv2.ParsePLMN(o.plmn), APN: o.apn, IPv4: o.versions != "6", IPv6: o.versions != "4",
		OnPacket: func(packet []byte) { s.pings.Arrive(phone.EchoPayload(packet)) },
	}}
	defer func() { err = errors.Join(err, site.close()) }()
	if !o.verbose {
		messages = io.Discard
	}
	if o.inLab() {
		err = site.build(ctx, o, plugins, messages)
	} else {
		err = site.reach(o)
	}
	if err != nil {
		return err
	}

	s.report.Gateway, s.phones = site.name, site.Phones(o.count, o.card)
	s.attach(ctx)
	if attached := phone.Attached(s.phones); len(attached) > 0 && ctx.Err() == nil {
		s.travel(ctx, attached)
	}
	if ctx.Err() != nil {
		s.report.Stopped = context.Cause(ctx).Error()
	}
	s.detach()
	return errors.Join(s.report.print(out, o.json), s.report.verdict())
}

// step shows the progress of a run of count procedures, and reports its result.
func (s *script) step(name string, count int, run func(load.Plan) load.Result) {
	if count == 0 {
		return
	}
	advance, finish := s.progress.start(name, count)
	defer finish()
	s.report.Steps = append(s.report.Steps, step{name, count, run(load.Plan{Count: count, InFlight: s.inFlight, OnEnd: advance})})
}

func (s *script) attach(ctx context.Context) {
	access := s.accesses[0]
	s.step("attach over "+string(access), len(s.phones), func(plan load.Plan) load.Result {
		plan.Rate = s.attachRate
		return load.Run(ctx, plan, func(ctx context.Context, i int) error { return s.phones[i].Attach(ctx, access) })
	})
}

// travel takes the phones along their accesses, under traffic.
func (s *script) travel(ctx context.Context, phones []*phone.Phone) {
	if s.listPhones {
		s.report.list(phones)
	}
	stopPings := s.startPings(ctx, phones)
	defer stopPings()
	for i, access := range s.accesses {
		if i > 0 {
			phones = s.handOver(ctx, phones, access)
		}
		if len(phones) == 0 || ctx.Err() != nil {
			return
		}
		s.progress.wait(ctx, "on "+string(access), s.stay)
	}
}

// startPings has the phones take turns.
func (s *script) startPings(ctx context.Context, phones []*phone.Phone) (stop func()) {
	if s.packetRate == 0 {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var sender sync.WaitGroup
	sender.Go(func() {
		s.pings.Run(ctx, math.MaxInt, s.packetRate, s.size-phone.EchoOverhead(s.host), func(i int, payload []byte) {
			_ = phones[i%len(phones)].Ping(s.host, uint16(i/len(phones)), payload) // it shows as lost
		})
	})
	return func() {
		cancel()
		sender.Wait()
		s.report.Traffic = &traffic{Host: s.host, Size: s.size, Tally: s.pings.Tally()}
	}
}

// handOver gives the phones that have moved.
func (s *script) handOver(ctx context.Context, phones []*phone.Phone, to phone.Access) (moved []*phone.Phone) {
	var mu sync.Mutex
	var releases []func(context.Context) error
	s.step("hand over to "+string(to), len(phones), func(plan load.Plan) load.Result {
		return load.Run(ctx, plan, func(ctx context.Context, i int) error {
			release, err := phones[i].HandOver(ctx)
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				moved, releases = append(moved, phones[i]), append(releases, release)
			}
			return err
		})
	})
	// Even after an interrupt, since nothing else would end the old access.
	s.step("release of "+string(to.Other()), len(releases), func(plan load.Plan) load.Result {
		plan.InFlight = plan.Count
		return load.Run(context.WithoutCancel(ctx), plan, func(ctx context.Context, i int) error { return releases[i](ctx) })
	})
	return moved
}

func (s *script) detach() {
	s.step("detach", len(phone.Attached(s.phones)), func(plan load.Plan) load.Result { return phone.Leave(s.phones, plan) })
	if left := len(phone.Attached(s.phones)); left > 0 {
		s.report.Stopped = fmt.Sprintf("the gateway fell silent, and %d phones were not detached", left)
	}
}
