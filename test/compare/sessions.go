package main

import (
	"fmt"

	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
)

// open5GS is the CPU time, in µs, of one Create Session with its Gx exchange in Open5GS 2.7.7.
// It is the low end of 500 to 600, measured once on two shared cores; Debian has no package to run.
const open5GS = 500

// warmUp is the share of a row's attaches that are made before the count starts.
const warmUp = 20

// attachCost attaches phones, and gives the CPU time of each in µs and how it came about.
func (t *trial) attachCost(processes []process, phones []phone.Phone, access phone.Access) (each float64, note string) {
	var result load.Result
	c := t.costOf(processes, func() { result = t.attach(phones, access) })
	note = fmt.Sprintf("%s; %.0f a second, p99 %s ms", c.shares(len(phones)), result.PerSecond, number(result.Latency.P99))
	return microsecondsEach(c.total, len(phones)), note
}

func (t *trial) warmAttachCost(processes []process, phones []phone.Phone, access phone.Access) (each float64, note string) {
	first := len(phones)/warmUp + 1
	t.attach(phones[:first], access)
	return t.attachCost(processes, phones[first:], access)
}

func createSession(t *trial) {
	count := t.count(40_000)
	for round := range t.rounds {
		f := figure{What: "Create Session, durable, 32 in flight", Unit: "µs of CPU", Baseline: "Open5GS, on record", Target: atMost(1.0 / 5)}
		ours, theirs := 0.0, float64(open5GS)
		t.inTurn(round, func() {
			c := t.newChain()
			processes := c.runPGW(t.engineOr("auto")).processes
			ours, f.Note = t.warmAttachCost(processes, c.lte(radioAddress).Phones(count, phone.LabCard), phone.LTE)
		}, func() {
			if t.target.IsValid() {
				f.Baseline, theirs = t.target.String(), t.targetCost(count)
			}
		})
		t.record(f, ours, theirs)
	}
}

// targetCost measures the user's own gateway, from this namespace, and leaves it as it was.
func (t *trial) targetCost(count int) float64 {
	var processes []process
	for _, pid := range t.targetPIDs {
		processes = append(processes, process{"the target", pid})
		t.cpu(processes[len(processes)-1]) // fails before anything is sent
	}
	radio, err := sgw.Listen(t.source)
	t.must(err)
	network := &phone.Network{Radio: radio, PGW: t.target, APN: apn, IPv4: true, IPv6: true}
	phones := network.Phones(count, phone.LabCard)
	t.Cleanup(func() { detach(phones); _ = radio.Close() })
	each, _ := t.warmAttachCost(processes, phones, phone.LTE)
	return each
}

// recordMemory charges the connections with all that the processes have grown by, and with the whole of the maps.
func (t *trial) recordMemory(g gateway, idle float64, connections int) {
	now, maps := t.memory(g.processes, resident), t.mapMemory(g.processes)
	t.record(figure{
		What: "Memory per connection, at " + grouped(connections), Unit: "bytes", Target: atMost(4000),
		Note: fmt.Sprintf("%.0f MB resident (%.0f when empty, %.0f in the core), %.0f MB of eBPF maps",
			now/1e6, idle/1e6, t.memory(g.processes[:1], resident)/1e6, maps/1e6),
	}, (now-idle+maps)/float64(connections))
}

func memory(t *trial) {
	for range t.rounds {
		t.apart(func() {
			c := t.newChain()
			g := c.runPGW(t.engineOr("auto"))
			idle := t.memory(g.processes, resident)
			phones := c.lte(radioAddress).Phones(t.count(100_000), phone.LabCard)
			t.attach(phones, phone.LTE)
			t.recordMemory(g, idle, len(phones))
		})
	}
}

// scale fills one node, once. Each window lies evenly about its mark, and
// the second is the longer so that it holds its share of garbage collection.
func scale(t *trial) {
	c := t.newChain()
	g := c.runPGW(t.engineOr("auto"))
	idle := t.memory(g.processes, resident)
	few := t.count(100_000)
	phones := c.lte(radioAddress).Phones(11*few, phone.LabCard)

	t.attach(phones[:few/2], phone.LTE)
	small, smallNote := t.attachCost(g.processes, phones[few/2:3*few/2], phone.LTE)
	t.attach(phones[3*few/2:9*few], phone.LTE)
	before, _ := t.attachCost(g.processes, phones[9*few:10*few], phone.LTE)
	t.recordMemory(g, idle, 10*few)
	after, note := t.attachCost(g.processes, phones[10*few:], phone.LTE)
	t.record(figure{
		What: "Create Session at " + grouped(10*few) + " connections", Unit: "µs of CPU",
		Baseline: "at " + grouped(few), Target: atMost(1.3), Note: note + "; before: " + smallNote,
	}, (before+after)/2, small)
}
