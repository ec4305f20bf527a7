package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

type direction string

const (
	up   direction = "up"
	down direction = "down"
)

// slice is how long one side runs before the other has its turn, so that both meet the same noise.
const slice = 50 * time.Millisecond

// path is a chain with a sink at each end, and either our gateway or nothing but a route at its anchor.
type path struct {
	*chain
	tunnelled bool
	processes []process
	sinks     map[direction]*sink
}

func forwarding(t *trial) { t.besideTheKernel("", "{}") }

func forwardingDirectly(t *trial) {
	t.besideTheKernel(", direct SGi", "userplane: {sgi: {direct: pdn}}")
}

// besideTheKernel sets GTP-U beside plain forwarding. Each has a chain to itself, so the kernel's bears no eBPF program.
func (t *trial) besideTheKernel(variant, config string) {
	engine := t.engineOr("ebpf")
	ours, kernel := &path{chain: t.newChain(), tunnelled: true}, &path{chain: t.newChain()}
	ours.processes = ours.runPGW(engine, config).processes
	network := ours.lte(radioAddress)
	network.IPv6 = false // router advertisements would fill the sink, and count as delivered
	phones := network.Phones(t.count(10_000), phone.LabCard)
	t.attach(phones, phone.LTE)
	t.must(network.Radio.Close()) // the sink takes its port
	kernel.anchor.IP(fmt.Sprint("route add ", pool, " via ", radioAddress))
	for _, p := range []*path{ours, kernel} {
		p.radio.IP(fmt.Sprint("route add local ", pool, " dev lo"))
	}
	ours.sinks = map[direction]*sink{up: t.newSink(ours.host, sinkPort), down: t.newSink(ours.radio, gtpu.Port)}
	kernel.sinks = map[direction]*sink{up: t.newSink(kernel.host, sinkPort), down: t.newSink(kernel.radio, sinkPort)}

	for _, way := range []direction{up, down} {
		for _, size := range []int{64, 1400} {
			t.apart(func() {
				what := fmt.Sprintf("GTP-U %s, %d bytes, %s connections, %s engine%s", way, size, grouped(len(phones)), engine, variant)
				t.race(what, ours.newFlow(phones, way, size), kernel.newFlow(phones, way, size))
			})
		}
	}
}

func (t *trial) race(what string, ours, kernel *flow) {
	for range t.rounds {
		var a, b delivery
		for spent := time.Duration(0); spent < t.duration; spent += slice {
			ours.run(min(slice, t.duration), &a)
			kernel.run(min(slice, t.duration), &b)
		}
		if a.delivered == 0 || b.delivered == 0 {
			t.Fatalf("%s: we delivered %d packets, and the kernel %d", what, a.delivered, b.delivered)
		}
		t.record(figure{
			What: what, Unit: "k packets/s", Baseline: "kernel", Target: atLeast(0.85),
			Note: fmt.Sprintf("%.0f ns of CPU for each packet delivered, sender included, and the kernel %.0f (%.2f); %.1f%% lost",
				a.nanosecondsEach(), b.nanosecondsEach(), b.nanosecondsEach()/a.nanosecondsEach(), 100-100*float64(a.delivered)/float64(a.sent)),
		}, a.rate()/1000, b.rate()/1000)
	}
}

// flow is one packet for each connection, sent round and round.
type flow struct {
	*path
	sender *sender
	sink   *sink
}

// newFlow first checks that each connection's packet arrives as it should. The size is that of the phone's IP packet.
func (p *path) newFlow(phones []phone.Phone, way direction, size int) *flow {
	var packets, expected [][]byte
	for i := range phones {
		packet, arrival := p.packetFor(&phones[i], way, size)
		packets, expected = append(packets, packet), append(expected, arrival)
	}
	f := &flow{path: p, sink: p.sinks[way]}
	if way == up {
		f.sender = p.newSender(p.radio, p.anchor, "access", packets)
	} else {
		f.sender = p.newSender(p.host, p.anchor, "pdn", packets)
	}
	f.sink.verify(f.sender, expected, p.tunnelled && way == down)
	return f
}

// packetFor gives what is sent, and what identifies it at the sink.
func (p *path) packetFor(device *phone.Phone, way direction, size int) (packet, arrival []byte) {
	payload := make([]byte, size-ippacket.IPv4HeaderLen-ippacket.UDPHeaderLen)
	copy(payload, device.IMSI())
	near, far := device.Addresses().IPv4, hostAddress
	uplink, downlink := device.Session().TEIDs()
	switch {
	case way == up && p.tunnelled:
		return datagram(radioAddress, anchorAddress, gtpu.GPDU(uplink, datagram(near, far, payload))), payload
	case way == up:
		return datagram(near, far, payload), payload
	case p.tunnelled:
		return datagram(far, near, payload), gtpu.GPDU(downlink, payload)
	}
	return datagram(far, near, payload), payload
}

// datagram uses GTP-U's port for the tunnel, and the sink's for anything else.
func datagram(from, to netip.Addr, payload []byte) []byte {
	port := uint16(gtpu.Port)
	if from != radioAddress {
		port = sinkPort
	}
	return ippacket.Datagram{Source: netip.AddrPortFrom(from, port), Destination: netip.AddrPortFrom(to, port), Payload: payload}.Packet()
}

type delivery struct {
	sent, delivered int
	elapsed, cpu    time.Duration
}

func (d delivery) rate() float64            { return float64(d.delivered) / d.elapsed.Seconds() }
func (d delivery) nanosecondsEach() float64 { return float64(d.cpu) / float64(d.delivered) }

// run counts only what has arrived when the sender stops, so a queue earns nothing.
func (f *flow) run(d time.Duration, total *delivery) {
	before := f.sink.settled()
	gateway := f.costOf(f.processes, func() {
		burst := f.sender.flood(d)
		total.delivered += f.sink.count() - before
		total.sent += burst.sent
		total.elapsed += burst.elapsed
		total.cpu += burst.cpu
	})
	total.cpu += gateway.total
	f.sink.settled()
}
