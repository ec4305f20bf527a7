package eap_test

import (
	"errors"
	"slices"
	"testing"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/vendors/microsoft"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// round names one of the server's requests.
type round string

const (
	askAny       round = "AT_ANY_ID_REQ"
	askFull      round = "AT_FULLAUTH_ID_REQ"
	askPermanent round = "AT_PERMANENT_ID_REQ"
	challenge    round = "challenge"
	fast         round = "re-authentication"
	notification round = "notification"
)

func roundOf(request aka.Message) round {
	for attribute, name := range map[aka.AttributeType]round{
		aka.AtAnyIDReq: askAny, aka.AtFullauthIDReq: askFull, aka.AtPermanentIDReq: askPermanent,
	} {
		if request.Has(attribute) {
			return name
		}
	}
	return map[aka.Subtype]round{
		aka.SubtypeChallenge: challenge, aka.SubtypeReauthentication: fast, aka.SubtypeNotification: notification,
	}[request.Subtype]
}

// exchange is our own device behind an access point.
type exchange struct {
	t      *testing.T
	server *server
	device *aka.Peer

	identity string
	// response is the device's next packet; request and reply are the last RADIUS round.
	response       []byte
	request, reply *radius.Packet
	deviceErr      error

	requests []aka.Message
	rounds   []round
}

func (s *server) begin(t *testing.T, device *aka.Peer, identity string) *exchange {
	response := eap.Packet{Code: eap.Response, Identifier: 1, Type: eap.TypeIdentity, Data: []byte(identity)}
	return &exchange{t: t, server: s, device: device, identity: identity, response: response.Bytes()}
}

// step runs one round, and reports whether more follow.
func (e *exchange) step() bool {
	e.t.Helper()
	e.request = radius.New(radius.CodeAccessRequest, []byte(radiusSecret))
	if e.reply != nil {
		labtest.Must(e.t, rfc2865.State_Set(e.request, rfc2865.State_Get(e.reply)))
	}
	labtest.Must(e.t, addEAP(e.request, e.response))
	var err error
	e.reply, err = radius.Exchange(labtest.Context(e.t), e.request, e.server.address.String())
	labtest.Must(e.t, err)

	raw := rfc2869.EAPMessage_Get(e.reply)
	e.response, e.deviceErr = e.device.Respond(raw)
	if e.reply.Code != radius.CodeAccessChallenge {
		return false
	}
	packet, err := eap.Parse(raw)
	labtest.Must(e.t, err)
	message, err := aka.Parse(packet)
	labtest.Must(e.t, errors.Join(err, e.deviceErr))
	e.requests, e.rounds = append(e.requests, message), append(e.rounds, roundOf(message))
	return true
}

func (e *exchange) finish() *exchange {
	e.t.Helper()
	for e.step() {
		if len(e.rounds) > 10 {
			e.t.Fatalf("the exchange does not end: %v", e.rounds)
		}
	}
	return e
}

func (s *server) run(t *testing.T, device *aka.Peer) *exchange {
	t.Helper()
	return s.begin(t, device, device.Identity()).finish()
}

// accepted checks that the exchange took these rounds, named the permanent identity and gave both ends one key.
func (e *exchange) accepted(rounds ...round) *exchange {
	e.t.Helper()
	if e.reply.Code != radius.CodeAccessAccept || e.deviceErr != nil {
		e.t.Fatalf("after %v: %v (%s); the device says %v", e.rounds, e.reply.Code, e.verdict(), e.deviceErr)
	}
	equal(e.t, "rounds", e.rounds, rounds)
	equal(e.t, "subscriber", rfc2865.UserName_GetString(e.reply), e.device.IMSI+"@"+lab.Realm)
	msk := slices.Concat(microsoft.MSMPPERecvKey_Get(e.reply, e.request), microsoft.MSMPPESendKey_Get(e.reply, e.request))
	equal(e.t, "MSK", msk, e.device.MSK())
	return e
}

// rejected checks that the exchange took these rounds and ended in EAP-Failure.
func (e *exchange) rejected(cause pb.Cause, rounds ...round) *exchange {
	e.t.Helper()
	if e.reply.Code != radius.CodeAccessReject || !errors.Is(e.deviceErr, aka.ErrFailed) {
		e.t.Fatalf("after %v: %v; the device says %v", e.rounds, e.reply.Code, e.deviceErr)
	}
	equal(e.t, "rounds", e.rounds, rounds)
	equal(e.t, "cause", e.verdict(), cause.String())
	return e
}

// verdict is the core's mobility mode, or its cause.
func (e *exchange) verdict() string { return rfc2865.ReplyMessage_GetString(e.reply) }

func (e *exchange) notified() aka.Notification {
	return aka.Notification(e.requests[len(e.requests)-1].Number(aka.AtNotification))
}
