package gtp_test

import (
	"net"
	"slices"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

func TestUserPlaneEchoWithAPrivateExtension(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	replies := make(chan []byte, 1)
	ephemeral := p.connect(0, gtpu.Port, func(_ *net.UDPConn, datagram []byte) { offer(replies, datagram) })
	request := gtpu.Message{Type: gtpu.TypeEchoRequest, HasSequence: true, Sequence: 0x1234, Payload: []byte{255, 0, 3, 0, 1, 9}}
	p.write(ephemeral, gtpu.Port, request.Append(nil))
	same(t, "the response", next(t, "the response", replies), []byte{0x32, 2, 0, 6, 0, 0, 0, 0, 0x12, 0x34, 0, 0, 14, 0})
}

func TestPacketForAnUnknownTunnelDrawsAnErrorIndication(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	s := p.attach(gtpv2.S5)
	s.detach()
	uplink, _ := packets(s.device.IPv4)
	ephemeral := p.connect(0, gtpu.Port, func(*net.UDPConn, []byte) { t.Error("the source port was answered") })
	p.write(ephemeral, gtpu.Port, gtpu.GPDU(0, uplink))
	p.write(ephemeral, gtpu.Port, gtpu.GPDU(s.theirs, uplink))
	indication := p.nextUser(gtpu.TypeErrorIndication)
	teid, address, err := indication.LostTunnel()
	labtest.Must(t, err)
	same(t, "the lost tunnel", []any{teid, address}, []any{s.theirs, r.Address(lab.PGW)})
}

func TestErrorIndicationEndsThatLegAlone(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	lost, kept := p.attach(gtpv2.S5), p.attach(gtpv2.S5)
	p.sendUser(gtpu.ErrorIndication(lost.ours, p.address, gtpu.Port))
	same(t, "the TEID in Delete Bearer", p.accept(gtpv2.DeleteBearerRequest).TEID, lost.asked.Control.TEID)
	awaitConnections(t, r.pgw, 1)
	r.carries(kept.tunnel)
}

const unknownExtension = 0xc7

func withExtension(kind uint8, message gtpu.Message) []byte {
	message.AddExtension(kind, []byte{0, 1})
	return message.Append(nil)
}

func TestExtensionHeaders(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	s := p.attach(gtpv2.S5)
	uplink, _ := packets(s.device.IPv4)
	packet := gtpu.Message{Type: gtpu.TypeGPDU, TEID: s.theirs, Payload: uplink}
	for _, message := range []gtpu.Message{packet, {Type: gtpu.TypeEchoRequest, HasSequence: true}} {
		p.sendUser(withExtension(unknownExtension, message))
		notification := p.nextUser(gtpu.TypeSupportedExtensions)
		if list, err := notification.ExtensionList(); err != nil || !slices.Contains(list, gtpu.ExtensionPDCPNumber) {
			t.Errorf("the supported extensions are %v, %v", list, err)
		}
	}
	same(t, "the number of packets let through", len(r.arrived.C), 0)
	p.sendUser(withExtension(gtpu.ExtensionPDCPNumber, packet))
	same(t, "the packet", r.arrived.Next(t), uplink)
}

func TestEndMarkerAndStrayUserPlaneMessagesChangeNothing(t *testing.T) {
	r := newRig(t)
	p := r.peer(100)
	s := p.attach(gtpv2.S5)
	withoutElements := gtpu.Message{Type: gtpu.TypeErrorIndication}
	for _, datagram := range [][]byte{gtpu.EndMarker(s.theirs), gtpu.EndMarker(1), gtpu.EchoResponse(1), gtpu.SupportedExtensions(), withoutElements.Append(nil)} {
		p.sendUser(datagram)
	}
	awaitCounter(t, r.pgw, "malformed_message", 1)
	awaitCounter(t, r.pgw, "end_markers_received", 2)
	r.carries(s.tunnel)
}
