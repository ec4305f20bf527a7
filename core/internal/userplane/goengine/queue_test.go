package goengine

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/esp"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

const patience = 20 * time.Second

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// far is a socket at the other end of tunnels.
type far struct {
	testing.TB
	*net.UDPConn
}

func newFar(t testing.TB) far {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return far{t, conn}
}

func (f far) address() netip.AddrPort { return netip.MustParseAddrPort(f.LocalAddr().String()) }

func (f far) send(to userplane.Port, datagram []byte) {
	_, err := f.WriteToUDPAddrPort(datagram, to.Address)
	must(f, err)
}

func (f far) receive() []byte {
	b := make([]byte, 2000)
	must(f, f.SetReadDeadline(time.Now().Add(patience)))
	n, err := f.Read(b)
	must(f, err)
	return b[:n]
}

// relayRig is an engine with two ports on loopback.
type relayRig struct {
	*engine
	gtp, esp userplane.Port
	peer     far
}

func newRelayRig(t *testing.T, options userplane.Options) relayRig {
	e, err := New(options)
	must(t, err)
	t.Cleanup(func() { must(t, e.Close()) })
	r := relayRig{engine: e.(*engine), peer: newFar(t)}
	// The peer's port number is free on other addresses, and no other test has it.
	open := func(kind userplane.Encapsulation) userplane.Port {
		p := userplane.Port{Encapsulation: kind, Address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 254, 0, byte(kind)}), r.peer.address().Port())}
		must(t, e.Open(p))
		return p
	}
	r.gtp, r.esp = open(userplane.GTPU), open(userplane.ESPInUDP)
	return r
}

var zeroKeys = userplane.ESPKeys{Encryption: esp.AESGCM16, ReceiveKey: make([]byte, 20), SendKey: make([]byte, 20), SequenceLimit: 1 << 31}

// relay takes the downlink from GTP-U tunnel 2n, and sends it through tunnel 2n+1 of a port.
func (r relayRig) relay(n uint32, access userplane.Port) (device netip.Addr) {
	route := numbered(n)
	tunnel := func(p userplane.Port, id uint32) []userplane.Tunnel {
		return []userplane.Tunnel{{Port: p, Remote: r.peer.address(), LocalID: id, RemoteID: id}}
	}
	route.Anchored, route.Network.Tunnels = false, tunnel(r.gtp, 2*n)
	route.Access = []userplane.Leg{{Active: true, Tunnels: tunnel(access, 2*n+1)}}
	if access == r.esp {
		route.Access[0].Tunnels[0].ESP = &zeroKeys
	}
	mustApply(r.peer, r.engine, route)
	return route.IPv4
}

func (e *engine) queuesThatCounted(c counter) (n int) {
	for _, q := range e.queues {
		if q.counters[c].Load() > 0 {
			n++
		}
	}
	return n
}

func TestTunnelsFromOneSocketSpreadOverQueuesAndKeepTheirOrder(t *testing.T) {
	const tunnels, rounds, burst = 16, 50, 4
	r := newRelayRig(t, userplane.Options{Queues: 4})
	var devices [tunnels + 1]netip.Addr
	for n := range uint32(tunnels) {
		devices[n+1] = r.relay(n+1, r.gtp)
	}
	var received [tunnels + 1]int
	for round := range rounds {
		for i := range tunnels * burst {
			n := i%tunnels + 1
			r.peer.send(r.gtp, gtpu.GPDU(uint32(2*n), packetTo(devices[n], round*burst+i/tunnels)))
		}
		for range tunnels * burst {
			m, err := gtpu.Parse(r.peer.receive())
			must(t, err)
			if got, n := len(m.Payload)-ippacket.IPv4HeaderLen, m.TEID/2; got != received[n] {
				t.Fatalf("tunnel %d: packet %d came in place of %d", n, got, received[n])
			}
			received[m.TEID/2]++
		}
	}
	if n := r.queuesThatCounted(downlinkPackets); n != 4 {
		t.Errorf("%d queues did the work", n)
	}
}

func TestPhonesSpreadOverQueuesAndStayThereThroughARekey(t *testing.T) {
	r := newRelayRig(t, userplane.Options{Queues: 2})
	sent := uint64(0)
	send := func(from far, spi uint32) {
		from.send(r.esp, binary.BigEndian.AppendUint64(nil, uint64(spi)<<32|1))
		sent++
		eventually(t, "the packet", func() bool { return r.Counters()["dropped_unknown_tunnel"] == sent })
	}
	for spi := range uint32(20) {
		send(r.peer, spi+1)
	}
	if n := r.queuesThatCounted(droppedUnknownTunnel); n != 1 {
		t.Errorf("one phone reached %d queues", n)
	}
	for r.queuesThatCounted(droppedUnknownTunnel) < 2 {
		if send(newFar(t), 1); sent > 100 {
			t.Fatal("all phones reach one queue")
		}
	}
}

func TestESPFromTwoWorkersLeavesInTheOrderOfItsNumbers(t *testing.T) {
	r := newRelayRig(t, userplane.Options{})
	device := r.relay(1, r.esp)
	slow, fast := newWorker(r.engine), newWorker(r.engine)
	for _, w := range []*worker{slow, fast, slow, fast} {
		f := newFrame(gtpu.GPDU(2, packetTo(device, 100)))
		w.fromGTPU(r.port(r.gtp), &f)
	}
	fast.flush()
	slow.flush()
	for want := range uint32(4) {
		if _, got, _ := esp.Header(r.peer.receive()); got != want+1 {
			t.Errorf("got number %d, want %d", got, want+1)
		}
	}
}

func TestTrafficGoesOnWhileControlPacketsOverflow(t *testing.T) {
	stuck := make(chan struct{})
	defer close(stuck)
	r := newRelayRig(t, userplane.Options{OnEvent: func(userplane.Event) { <-stuck }})
	device := r.relay(1, r.esp)
	// More than any socket's buffer holds.
	for range 3 * socketBuffer / 60_000 {
		r.peer.send(r.esp, make([]byte, 60_000))
		r.peer.send(r.gtp, append(gtpu.EchoRequest(1), make([]byte, 60_000)...))
	}
	sender, err := esp.NewSender(esp.Keys{Encryption: zeroKeys.Encryption, Key: zeroKeys.ReceiveKey})
	must(t, err)
	for sequence := range uint32(100) {
		r.peer.send(r.gtp, gtpu.GPDU(2, packetTo(device, 1000)))
		r.peer.receive()
		r.peer.send(r.esp, sender.SealCopy(ippacket.Header{Source: device, Destination: device.Next()}.Append(nil, nil), 3, sequence+1))
		r.peer.receive()
	}
	must(t, r.Send(r.gtp, r.peer.address(), gtpu.EchoRequest(2)))
	r.peer.receive()
}

func TestAnotherNodeCannotShareAPort(t *testing.T) {
	r := newRelayRig(t, userplane.Options{Queues: 2})
	if err := startAndClose(t).Open(r.gtp); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyABusyQueueLetsPacketsGather(t *testing.T) {
	q := queue{worker: new(worker)}
	busyTurns := func(turns, packets int, every time.Duration) (n int) {
		for range turns {
			if q.now += every; q.busyWith(packets) {
				n++
			}
		}
		return n
	}
	if n := busyTurns(1000, 1, 200*time.Microsecond) + busyTurns(100, 50, 20*time.Millisecond); n != 0 {
		t.Errorf("fifty calls were delayed %d times", n)
	}
	if n := busyTurns(1000, 20, gatherTime); n < 990 {
		t.Errorf("a download gathered only %d times", n)
	}
	if busyTurns(1, 1, 20*time.Millisecond) != 0 {
		t.Error("still busy after a lull")
	}
}

func TestDatagramsAreTheSameWithTrainsAndWithout(t *testing.T) {
	sizes := slices.Concat(slices.Repeat([]int{30}, maxTrainLen+2), []int{20, 20, 40, 1, 1600, 1600, 40, 40})
	for _, trainLen := range []int{1, maxTrainLen} {
		r := newRelayRig(t, userplane.Options{})
		var frames []frame
		for i, size := range sizes {
			frames = append(frames, newFrame(slices.Repeat([]byte{byte(i)}, size)))
			frames[i].peer = r.peer.address()
		}
		unreachable := frames[0]
		unreachable.peer = netip.AddrPortFrom(unreachable.peer.Addr(), 0)
		all := slices.Insert(slices.Clone(frames), 3, unreachable, unreachable)
		if lost := new(outgoing).send(r.port(r.gtp).sockets.Load().data[0].fd, all, trainLen); lost != 2 {
			t.Errorf("%d lost, want 2", lost)
		}
		for i := range frames {
			if got := r.peer.receive(); !slices.Equal(got, frames[i].bytes()) {
				t.Fatalf("datagram %d is %x", i, got)
			}
		}
	}
}
