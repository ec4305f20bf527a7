package aka

import (
	"context"
	"slices"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

// IdentityRequest is what an AKA-Identity request asks for. Each round must ask for more than the last.
type IdentityRequest int

// AskIfNeeded stands for no request: the identity that started the exchange is tried first.
const (
	AskIfNeeded IdentityRequest = iota
	AskAny
	AskFull
	AskPermanent
)

var identityRequests = map[IdentityRequest]AttributeType{
	AskAny: AtAnyIDReq, AskFull: AtFullauthIDReq, AskPermanent: AtPermanentIDReq,
}

// identityRequestOf gives AskIfNeeded unless the message asks for exactly one thing.
func identityRequestOf(message Message) IdentityRequest {
	found := AskIfNeeded
	for request, attribute := range identityRequests {
		if !message.Has(attribute) {
			continue
		}
		if found != AskIfNeeded {
			return AskIfNeeded
		}
		found = request
	}
	return found
}

// begin picks the method that the identity asks for, if the access allows it.
func (s *Server) begin(ctx context.Context, identity string) Result {
	s.identity, s.method = identity, s.access.Methods[0]
	if wanted := ParseNAI(identity).Method; slices.Contains(s.access.Methods, wanted) {
		s.method = wanted
	}
	return s.open(ctx)
}

func (s *Server) open(ctx context.Context) Result {
	switch {
	case s.policy.Ask != AskIfNeeded:
		return s.askIdentity(s.policy.Ask)
	case ParseNAI(s.identity).Method != s.method:
		// Under another method than it meant, a peer may base its keys on another identity.
		return s.askIdentity(AskAny)
	}
	return s.identify(ctx)
}

// askIdentity asks for at least this much, and for more than the last round did (RFC 4187 9.1).
func (s *Server) askIdentity(least IdentityRequest) Result {
	if s.asked == AskPermanent {
		return s.abort(peerFaultf("the device gave no permanent identity"))
	}
	s.asked, s.await = max(least, s.asked+1), s.takeIdentity
	return s.sendPlain(Message{SubtypeIdentity, Attributes{flag(identityRequests[s.asked])}})
}

func (s *Server) takeIdentity(ctx context.Context, packet eap.Packet, message Message) Result {
	if message.Subtype != SubtypeIdentity || !message.Has(AtIdentity) {
		return s.abort(peerFaultf("subtype %d does not answer an identity request", message.Subtype))
	}
	s.transcript.add(s.request, packet)
	s.identity = string(message.Get(AtIdentity))
	return s.identify(ctx)
}

// identify follows RFC 4187 4.1.7.
func (s *Server) identify(ctx context.Context) Result {
	nai := ParseNAI(s.identity)
	switch {
	case nai.Kind == Permanent:
		s.proof.Holder = Holder{IMSI: nai.IMSI(), Realm: nai.Realm}
		return s.challenge(ctx, VectorRequest{})
	case nai.Kind == Pseudonym && s.asked < AskPermanent, nai.Kind == Reauthentication && s.asked < AskFull:
		return s.resolve(ctx, nai)
	}
	return s.askIdentity(AskFull)
}

func (s *Server) resolve(ctx context.Context, nai NAI) Result {
	var holder *Holder
	if nai.Username != "" {
		var err error
		if holder, err = s.home.Resolve(ctx, nai.Username); err != nil {
			return s.abort(err)
		}
	}
	if holder != nil {
		s.proof.Holder = Holder{IMSI: holder.IMSI, Realm: holder.Realm}
		s.proof.Used = append(s.proof.Used, nai.Username)
	}
	switch {
	case nai.Kind == Pseudonym && holder == nil:
		return s.askIdentity(AskPermanent)
	case nai.Kind == Pseudonym:
		return s.challenge(ctx, VectorRequest{})
	case holder != nil && s.mayBuildOn(holder.Fast):
		return s.reauthenticate(*holder.Fast)
	}
	// RFC 4187 5.3 also allows a challenge at once, but peers differ on which identity its keys then use.
	return s.askIdentity(AskFull)
}

func (s *Server) mayBuildOn(fast *FastContext) bool {
	return s.policy.AcceptFast && fast != nil && fast.Keys.Method == s.method && fast.NetworkName == s.access.NetworkName &&
		fast.Counter < s.policy.FastLimit && time.Since(fast.Since) < s.policy.FastLifetime
}
