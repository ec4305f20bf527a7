package ebpfengine

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"pgregory.net/rapid"

	"github.com/anchorgate/anchorgate/internal/outside/netspace"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

// receive runs the ingress program on a datagram from testPeer, and gives the packet that it would forward.
func receive(t interface{ Fatalf(string, ...any) }, e *Engine, datagram []byte) (packet []byte, forwarded bool) {
	const ethernetLen, passOn, redirect = 14, 1<<32 - 1, 7
	frame := append([]byte{12: 0x08, 0}, ippacket.Datagram{Source: testPeer, Destination: testPort.Address, Payload: datagram}.Packet()...)
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err := e.kernel.Load().objects.FromTunnel.Run(&run)
	if err != nil || verdict != redirect && (verdict != passOn || !bytes.Equal(run.DataOut, frame)) {
		t.Fatalf("the verdict on %x is %d, and it became %x: %v", frame, verdict, run.DataOut, err)
	}
	return run.DataOut[ethernetLen:], verdict == redirect
}

// The program forwards only what the Go engine would, and leaves the rest as it came.
func FuzzFromTunnel(f *testing.F) {
	needsEBPF(f)
	e, route := startIn(f, netspace.New(f), withSGi, 1, testPort), testRoute(1)
	must(f, e.Apply(route))
	teid := route.Access[0].Tunnels[0].LocalID
	for _, device := range []netip.Addr{route.IPv4, route.IPv6.Addr()} {
		m := gtpu.Message{Type: gtpu.TypeGPDU, TEID: teid, Payload: ippacket.Header{Source: device, Destination: device, Protocol: ippacket.TCP}.Append(nil, make([]byte, 24))}
		m.AddExtension(gtpu.ExtensionPDCPNumber, []byte{1, 2})
		for i := range m.Append(nil) {
			for _, change := range []byte{0, 1, 0x80} {
				seed := m.Append(nil)
				seed[i] ^= change
				f.Add(seed)
			}
		}
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		got, forwarded := receive(t, e, datagram[:min(len(datagram), 1400)])
		if !forwarded {
			return
		}
		m, err := gtpu.Parse(datagram)
		must(t, err)
		want, err := ippacket.Parse(m.Payload)
		must(t, err)
		if m.Type != gtpu.TypeGPDU || m.TEID != teid || m.HasUnknownExtension() || want.IsFragment() ||
			want.Source != route.IPv4 && !route.IPv6.Contains(want.Source) || !bytes.Equal(got, want.Bytes) {
			t.Errorf("%x was forwarded as %x", datagram, got)
		}
	})
}

func TestOptionalFieldsAreTakenOff(t *testing.T) {
	needsEBPF(t)
	e, route := startIn(t, netspace.New(t), withSGi, 1, testPort), testRoute(1)
	must(t, e.Apply(route))
	rapid.Check(t, func(t *rapid.T) {
		device := netip.AddrPortFrom(rapid.SampledFrom([]netip.Addr{route.IPv4, route.IPv6.Addr()}).Draw(t, "device"), 1)
		m := gtpu.Message{
			Type: gtpu.TypeGPDU, TEID: route.Access[0].Tunnels[0].LocalID,
			HasSequence: rapid.Bool().Draw(t, "S"), HasNPDU: rapid.Bool().Draw(t, "PN"),
			Payload: ippacket.Datagram{Source: device, Destination: device, Payload: rapid.SliceOfN(rapid.Byte(), 0, 1200).Draw(t, "payload")}.Packet(),
		}
		for range rapid.IntRange(0, 4).Draw(t, "extensions") {
			m.AddExtension(rapid.SampledFrom([]byte{0x01, 0x40, 0x82, 0xc0}).Draw(t, "type"), rapid.SliceOfN(rapid.Byte(), 0, 30).Draw(t, "content"))
		}
		if got, forwarded := receive(t, e, m.Append(nil)); !forwarded || !bytes.Equal(got, m.Payload) {
			t.Fatalf("forwarded: %v, as %x", forwarded, got)
		}
	})
}
