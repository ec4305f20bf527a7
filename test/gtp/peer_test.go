package gtp_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

// peer is a GTP node that sends what its test says. By itself it answers only echoes.
type peer struct {
	t             *testing.T
	address, node netip.Addr
	control, user *net.UDPConn

	// counter is the restart counter in its echo responses, and silent stops them.
	counter atomic.Uint32
	silent  atomic.Bool
	echoes  atomic.Int32

	requests, replies chan gtpv2.Message
	userMessages      chan gtpu.Message
	advertisements    chan gtpu.Message

	last uint32 // for sequence numbers and TEIDs
	seen map[string]bool
}

func newPeer(t *testing.T, address, node netip.Addr) *peer {
	t.Helper()
	const room = 1024
	p := &peer{
		t: t, address: address, node: node, seen: map[string]bool{},
		requests: make(chan gtpv2.Message, room), replies: make(chan gtpv2.Message, room),
		userMessages: make(chan gtpu.Message, room), advertisements: make(chan gtpu.Message, room),
	}
	p.control = p.connect(gtpv2.Port, gtpv2.Port, p.receiveControl)
	p.user = p.connect(gtpu.Port, gtpu.Port, p.receiveUser)
	return p
}

// connect opens a socket, at which everything must come from the given port of the node.
func (p *peer) connect(from, to uint16, receive func(*net.UDPConn, []byte)) *net.UDPConn {
	p.t.Helper()
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(p.address, from)))
	labtest.Must(p.t, err)
	var reader sync.WaitGroup
	reader.Go(func() {
		buffer := make([]byte, 1<<16)
		for {
			n, source, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			if source != netip.AddrPortFrom(p.node, to) {
				p.t.Errorf("a datagram came from %v", source)
			}
			receive(conn, bytes.Clone(buffer[:n]))
		}
	})
	p.t.Cleanup(func() { _ = conn.Close(); reader.Wait() })
	return conn
}

func offer[T any](to chan T, value T) {
	select {
	case to <- value:
	default:
	}
}

func (p *peer) receiveControl(conn *net.UDPConn, datagram []byte) {
	message, _, err := gtpv2.Parse(datagram)
	switch {
	case err != nil:
		p.t.Errorf("the node sent % x: %v", datagram, err)
	case message.Type == gtpv2.EchoRequest:
		if !p.silent.Load() {
			reply := message.Reply(0, gtpv2.Recovery.Append(nil, uint8(p.counter.Load())))
			_, _ = conn.WriteToUDPAddrPort(reply.Bytes(), netip.AddrPortFrom(p.node, gtpv2.Port))
		}
		p.echoes.Add(1)
	case message.Type.IsRequest():
		offer(p.requests, message)
	default:
		offer(p.replies, message)
	}
}

func (p *peer) receiveUser(_ *net.UDPConn, datagram []byte) {
	message, err := gtpu.Parse(datagram)
	if err != nil {
		p.t.Errorf("the node sent % x: %v", datagram, err)
	}
	if inner, err := ippacket.Parse(message.Payload); err == nil && inner.Protocol == ippacket.ICMPv6 {
		offer(p.advertisements, message)
	} else {
		offer(p.userMessages, message)
	}
}

func (p *peer) write(conn *net.UDPConn, port uint16, datagram []byte) {
	p.t.Helper()
	_, err := conn.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(p.node, port))
	labtest.Must(p.t, err)
}

func (p *peer) send(datagram []byte)     { p.write(p.control, gtpv2.Port, datagram) }
func (p *peer) sendUser(datagram []byte) { p.write(p.user, gtpu.Port, datagram) }

func (p *peer) nextUser(want gtpu.Type) gtpu.Message {
	p.t.Helper()
	message := next(p.t, "a GTP-U message", p.userMessages)
	same(p.t, "the GTP-U message type", message.Type, want)
	return message
}

func (p *peer) number() uint32 {
	p.last++
	return p.last
}

// ask numbers a request, and gives its reply.
func (p *peer) ask(request gtpv2.Message) gtpv2.Message {
	p.t.Helper()
	request.Sequence = p.number()
	return p.exchange(request.Bytes())
}

// exchange also shows that nothing sent earlier has been answered meanwhile.
func (p *peer) exchange(datagram []byte) gtpv2.Message {
	p.t.Helper()
	p.send(datagram)
	return p.replyTo(datagram)
}

func (p *peer) replyTo(datagram []byte) gtpv2.Message {
	p.t.Helper()
	request, _, _ := gtpv2.Parse(datagram)
	reply := next(p.t, "the reply to "+request.Type.String(), p.replies)
	same(p.t, "the reply's type", reply.Type, request.Type.Reply())
	same(p.t, "the reply's sequence number", reply.Sequence, request.Sequence)
	return reply
}

// expect waits for the node's next request, and passes over retransmissions.
func (p *peer) expect(want gtpv2.MessageType) gtpv2.Message {
	p.t.Helper()
	for {
		request := next(p.t, want.String(), p.requests)
		if whole := string(request.Bytes()); !p.seen[whole] {
			p.seen[whole] = true
			same(p.t, "the node's request", request.Type, want)
			return request
		}
	}
}

// accept answers the node's next request.
func (p *peer) accept(want gtpv2.MessageType) gtpv2.Message {
	p.t.Helper()
	request := p.expect(want)
	p.send(request.Reply(0, gtpv2.WithCause(gtpv2.RequestAccepted)).Bytes())
	return request
}

// echo gives the node's restart counter.
func (p *peer) echo() uint8 {
	p.t.Helper()
	reply := p.ask(gtpv2.Message{Type: gtpv2.EchoRequest, Elements: gtpv2.Recovery.Append(nil, uint8(p.counter.Load()))})
	return value(p.t, gtpv2.Recovery, reply.Elements)
}

// request asks for a dual-stack connection for a subscriber of its own.
func (p *peer) request(over *gtpv2.Interface) gtpv2.SessionRequest {
	teid := p.number()
	rat := gtpv2.WLAN
	if over == gtpv2.S5 {
		rat = gtpv2.EUTRAN
	}
	return gtpv2.SessionRequest{
		Interface: over, IMSI: fmt.Sprintf("00101%03d%07d", p.address.As16()[15], teid), MSISDN: "15550100001",
		ServingNetwork: gtpv2.ParsePLMN("001-01"), RAT: rat, Flags: gtpv2.Flags{DualAddress: true},
		Control: gtpv2.NewFTEID(over.AccessControl, 0xc000+teid, p.address),
		User:    gtpv2.NewFTEID(over.AccessUser, 0xd000+teid, p.address),
		APN:     "internet", Address: gtpv2.PAA{Type: gtpv2.IPv4v6},
		AMBR: gtpv2.Bitrates{Uplink: 50e6, Downlink: 100e6}, EBI: 5, QoS: gtpv2.QoS{QCI: 9, Priority: 8},
	}
}

// session is what a peer asked the PDN GW for, and got.
type session struct {
	tunnel
	asked gtpv2.SessionRequest
	got   gtpv2.SessionResponse
}

func (p *peer) attach(over *gtpv2.Interface) session {
	p.t.Helper()
	return p.create(p.request(over))
}

func (p *peer) create(asked gtpv2.SessionRequest) session {
	p.t.Helper()
	return p.sessionFrom(asked, p.ask(asked.Message()))
}

func (p *peer) sessionFrom(asked gtpv2.SessionRequest, reply gtpv2.Message) session {
	p.t.Helper()
	got, err := gtpv2.ReadSessionResponse(reply.Elements, asked.Interface)
	labtest.Must(p.t, err)
	same(p.t, "the response's TEID", reply.TEID, asked.Control.TEID)
	return session{tunnel{p, asked.User.TEID, got.User.TEID, got.Address}, asked, got}
}

// handOver asks for another peer's session.
func (p *peer) handOver(over *gtpv2.Interface, from session) session {
	p.t.Helper()
	asked := p.request(over)
	asked.IMSI, asked.Flags.Handover = from.asked.IMSI, true
	if over != gtpv2.S5 {
		asked.Address = from.got.Address
	}
	return p.create(asked)
}

func (s session) message(kind gtpv2.MessageType, elements gtpv2.Elements) gtpv2.Message {
	return gtpv2.Message{Type: kind, TEID: s.got.Control.TEID, Elements: elements}
}

func (s session) deletion() gtpv2.Message {
	return s.message(gtpv2.DeleteSessionRequest, gtpv2.EBI.Append(nil, s.asked.EBI))
}

func (s session) activate() {
	s.peer.t.Helper()
	s.succeeds(s.message(gtpv2.ModifyBearerRequest, gtpv2.Indication.Append(nil, gtpv2.Flags{Handover: true})))
}

func (s session) detach() {
	s.peer.t.Helper()
	s.succeeds(s.deletion())
}

func (s session) succeeds(request gtpv2.Message) gtpv2.Message {
	s.peer.t.Helper()
	reply := s.peer.ask(request)
	hasCause(s.peer.t, reply, gtpv2.RequestAccepted)
	same(s.peer.t, "the reply's TEID", reply.TEID, s.asked.Control.TEID)
	return reply
}

// relocation is the Modify Bearer with which this Serving GW takes a session over, and the session after it.
func (p *peer) relocation(s session) (gtpv2.Message, session) {
	ends := p.request(gtpv2.S5)
	s.peer, s.ours, s.asked.Control, s.asked.User = p, ends.User.TEID, ends.Control, ends.User
	bearer := gtpv2.TunnelEndpoint.At(1).Append(gtpv2.EBI.Append(nil, s.asked.EBI), ends.User)
	return s.message(gtpv2.ModifyBearerRequest, gtpv2.BearerContext.Append(gtpv2.TunnelEndpoint.Append(nil, ends.Control), bearer)), s
}
