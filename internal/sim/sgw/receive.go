package sgw

import (
	"bytes"
	"net/netip"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
)

// receiveControl ignores what is piggybacked: the gateway sends that again by itself.
func (s *SGW) receiveControl(from netip.AddrPort, datagram []byte) {
	message, _, err := gtpv2.Parse(bytes.Clone(datagram))
	if err != nil {
		return
	}
	if !message.Type.IsRequest() {
		s.requests.Deliver(from.Addr(), message)
		return
	}
	fingerprint, reply, first := s.replies.Begin(from, datagram)
	var deleted *Session
	if first {
		var answer gtpv2.Message
		answer, deleted = s.answer(message)
		reply = answer.Bytes()
		s.replies.Finish(fingerprint, reply)
	}
	_, _ = s.control.WriteToUDPAddrPort(reply, from) // the gateway asks again
	if deleted != nil {
		// Last, so that whoever waits for Done may close the socket.
		status, _ := gtpv2.Result.Optional(message.Elements)
		s.end(deleted, status.Cause)
	}
}

func (s *SGW) answer(request gtpv2.Message) (reply gtpv2.Message, deleted *Session) {
	if request.Type == gtpv2.EchoRequest {
		return request.Reply(0, s.recovery.Append(nil)), nil
	}
	session := s.find(request.TEID)
	if session == nil {
		return request.Reply(0, gtpv2.WithCause(gtpv2.ContextNotFound)), nil
	}
	gateway := session.gatewayTEID.Load()
	if ebi, linked := gtpv2.EBI.Optional(request.Elements); linked && request.Type == gtpv2.DeleteBearerRequest {
		return request.Reply(gateway, gtpv2.EBI.Append(gtpv2.WithCause(gtpv2.RequestAccepted), ebi)), session
	}
	return request.Reply(gateway, gtpv2.Rejection(request, gtpv2.Status{Cause: gtpv2.ServiceNotSupported})), nil
}

func (s *SGW) receiveUser(from netip.AddrPort, datagram []byte) {
	message, err := gtpu.Parse(datagram)
	if err != nil {
		return
	}
	switch message.Type {
	case gtpu.TypeGPDU:
		if session := s.find(message.TEID); session != nil && session.onPacket != nil {
			session.onPacket(message.Payload)
		}
	case gtpu.TypeEchoRequest:
		_, _ = s.user.WriteToUDPAddrPort(gtpu.EchoResponse(message.Sequence), from) // the gateway asks again
	default:
	}
}
