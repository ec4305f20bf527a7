package aka

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
)

// asks lists what the identity requests of an exchange asked for.
func (o outcome) asks() []IdentityRequest {
	var asks []IdentityRequest
	for _, request := range o.requests {
		if request.Subtype == SubtypeIdentity {
			asks = append(asks, identityRequestOf(request))
		}
	}
	return asks
}

// rewrite has the network change each message of one code and subtype, and seal it again with the peer's keys if it had a MAC.
func (n *network) rewrite(peer *Peer, code eap.Code, subtype Subtype, change func(Attributes) Attributes) {
	n.tamper = func(packet eap.Packet) eap.Packet {
		message, err := Parse(packet)
		if err != nil || packet.Code != code || message.Subtype != subtype {
			return packet
		}
		sealed := message.Has(AtMAC)
		if message.Attributes = change(drop(message.Attributes, AtMAC)); sealed {
			return peer.keys.seal(code, packet.Identifier, message, nil, nil)
		}
		packet.Data = message.Bytes()
		return packet
	}
}

func drop(list Attributes, kind AttributeType) Attributes {
	return slices.DeleteFunc(list, func(a Attribute) bool { return a.Type == kind })
}

func TestNoIdentityRoundWhenTheCarrierGaveTheIdentity(t *testing.T) {
	n := newNetwork()
	n.access = untrusted
	o := n.succeed(t, newPeer(eap.TypeAKA), SubtypeChallenge)
	equal(t, "checkcode", o.requests[0].Get(AtCheckcode), []byte{})
}

func TestWithoutAnyIdentityTheServerAsksForOne(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.runFrom(t, peer, "").mustSucceed(t, peer, SubtypeChallenge)
		n.runFrom(t, peer, "").mustSucceed(t, peer, SubtypeReauthentication)
	})
}

func TestAnonymousIdentityLeadsToAnIdentityRound(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.access.Methods = []eap.Type{peer.Method}
		o := n.runFrom(t, peer, "anonymous@"+peer.Realm)
		o.mustSucceed(t, peer, SubtypeIdentity, SubtypeChallenge)
		equal(t, "asks", o.asks(), []IdentityRequest{AskAny})
	})
}

func TestLostIdentitiesFallBackStepByStep(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.policy.Ask = AskAny
		n.succeed(t, peer, SubtypeIdentity, SubtypeChallenge)
		clear(n.holders)
		o := n.succeed(t, peer, SubtypeIdentity, SubtypeIdentity, SubtypeIdentity, SubtypeChallenge)
		equal(t, "asks", o.asks(), []IdentityRequest{AskAny, AskFull, AskPermanent})
	})
}

func TestAnotherServersPseudonymLeadsToThePermanentIdentity(t *testing.T) {
	peer := newPeer(eap.TypeAKA)
	peer.pseudonym = "2a+b/c==@" + peer.Realm
	o := newNetwork().succeed(t, peer, SubtypeIdentity, SubtypeChallenge)
	equal(t, "asks", o.asks(), []IdentityRequest{AskPermanent})
}

func TestIdentityRoundsEnd(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKAPrime)
	peer.IMSI = "nonsense"
	n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeIdentity, SubtypeIdentity, SubtypeIdentity, SubtypeNotification)
}

func TestEachTemporaryIdentityIsPresentedOnce(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	n.succeed(t, peer, SubtypeChallenge)
	for _, want := range []IdentityKind{Reauthentication, Pseudonym, Permanent} {
		equal(t, "kind", ParseNAI(peer.Identity()).Kind, want)
	}
}

func TestDecoratedIdentities(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		peer.VisitedRealm = visitedRealm
		n.succeed(t, peer, SubtypeChallenge)
		o := n.succeed(t, peer, SubtypeReauthentication)
		equal(t, "realm", o.server.Proof().Realm, peer.Realm)
	})
}

func TestUntrustedAccessRunsPlainAKAWithoutTheBiddingBit(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	n.access = untrusted
	o := n.runFrom(t, peer, "6"+testIMSI+"@"+peer.Realm)
	o.mustSucceed(t, peer, SubtypeIdentity, SubtypeChallenge)
	equal(t, "AT_BIDDING", o.requests[1].Get(AtBidding), []byte{0, 0})

	peer = newPeer(eap.TypeAKAPrime)
	n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeIdentity)
}

func TestNakLeadsToPlainAKAWithTheBiddingBit(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	o := n.runFrom(t, peer, "anonymous")
	o.mustSucceed(t, peer, SubtypeIdentity, SubtypeIdentity, SubtypeChallenge)
	equal(t, "AT_BIDDING", o.requests[2].Get(AtBidding), []byte{0x80, 0})
}

func TestMethodChangesOnlyOnce(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	n.tamper = func(packet eap.Packet) eap.Packet {
		if packet.Code == eap.Response {
			packet.Type, packet.Data = eap.TypeNak, []byte{byte(eap.TypeAKA), byte(eap.TypeAKAPrime)}
		}
		return packet
	}
	n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge, SubtypeIdentity)
}

func TestPrimeKeysAreBoundOnceToTheNameInTheChallenge(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKAPrime)
	peer.NetworkName = "WLAN:home"
	o := n.succeed(t, peer, SubtypeChallenge)
	equal(t, "AT_KDF_INPUT", string(o.requests[0].Get(AtKDFInput)), "WLAN")
	equal(t, "the vector's name", n.vectors[0].NetworkName, "WLAN")

	peer.Forget()
	peer.NetworkName = "WLANX"
	n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge)
}

func TestSQNOutOfStep(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		peer.SQN = 1 << 40
		o := n.succeed(t, peer, SubtypeChallenge, SubtypeChallenge)
		equal(t, "RAND sent home", n.vectors[1].RAND, o.requests[0].Get(AtRAND))
	})
}

func TestResynchronisationIsBoundedWhenTheHSSIgnoresAUTS(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		peer.SQN, n.deaf = 1<<40, true
		n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge, SubtypeChallenge, SubtypeChallenge, SubtypeNotification)
	})
}

func TestBadSynchronisationFailures(t *testing.T) {
	for name, change := range map[string]func(Attributes) Attributes{
		"no AUTS":     func(list Attributes) Attributes { return drop(list, AtAUTS) },
		"another KDF": func(list Attributes) Attributes { return append(drop(list, AtKDF), number(AtKDF, 2)) },
	} {
		t.Run(name, func(t *testing.T) {
			n, peer := newNetwork(), newPeer(eap.TypeAKAPrime)
			peer.SQN = 1 << 40
			n.rewrite(peer, eap.Response, SubtypeSyncFailure, change)
			n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge, SubtypeNotification)
		})
	}
}

func TestWrongKey(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		peer.K[0]++
		o := n.run(t, peer)
		o.mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge)
		if !errors.Is(o.peerErr, milenage.ErrForged) {
			t.Errorf("the peer says %v", o.peerErr)
		}
	})
}

func TestUnknownSIMKeepsItsReasonThroughTheNotification(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	peer.IMSI = "001019999999999"
	o := n.run(t, peer)
	o.mustFail(t, peer, errNoSIM, SubtypeNotification)
	equal(t, "notification", o.requests[0].Attributes, Attributes{number(AtNotification, uint16(NotifyFailure))})
}

func TestBadChallengeResponsesWithAGoodMAC(t *testing.T) {
	for name, change := range map[string]func(Attributes) Attributes{
		"a wrong RES":     func(list Attributes) Attributes { list.Get(AtRES)[7]++; return list },
		"half of the RES": func(list Attributes) Attributes { list[0].Content = list.Get(AtRES)[:4]; return list },
		"no RES":          func(list Attributes) Attributes { return drop(list, AtRES) },
		"a wrong checkcode": func(list Attributes) Attributes {
			return append(drop(list, AtCheckcode), Attribute{AtCheckcode, make([]byte, 20)})
		},
		"an unknown attribute": func(list Attributes) Attributes { return append(list, number(99, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			n, peer := newNetwork(), newPeer(eap.TypeAKA)
			n.rewrite(peer, eap.Response, SubtypeChallenge, change)
			n.run(t, peer).mustFail(t, peer, ErrNotAuthenticated, SubtypeChallenge, SubtypeNotification)
		})
	}
}

func TestResponseWithABadMAC(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.succeed(t, peer, SubtypeChallenge)
		n.tamper = func(packet eap.Packet) eap.Packet {
			if packet.Code == eap.Response {
				packet.Data[len(packet.Data)-1]++
			}
			return packet
		}
		n.run(t, peer).mustFail(t, peer, errBadMAC, SubtypeReauthentication, SubtypeNotification)
		n.run(t, peer).mustFail(t, peer, errBadMAC, SubtypeChallenge, SubtypeNotification)
	})
}

func TestChangedIdentityRoundIsCaughtByTheCheckcode(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.policy.Ask = AskAny
		n.rewrite(peer, eap.Request, SubtypeIdentity, func(Attributes) Attributes { return Attributes{flag(AtPermanentIDReq)} })
		o := n.run(t, peer)
		o.mustFail(t, peer, ErrNotAuthenticated, SubtypeIdentity, SubtypeChallenge)
		if !errors.Is(o.peerErr, errBadCheckcode) {
			t.Errorf("the peer says %v", o.peerErr)
		}
	})
}

func TestCounterTooSmallLeadsToAChallenge(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		peer.ResultIndication = true
		n.succeed(t, peer, SubtypeChallenge, SubtypeNotification)
		peer.counter = 5
		n.succeed(t, peer, SubtypeReauthentication, SubtypeChallenge, SubtypeNotification)
		n.succeed(t, peer, SubtypeReauthentication, SubtypeNotification)
	})
}

func TestFastReauthenticationGivesWayToFull(t *testing.T) {
	for name, change := range map[string]func(*network){
		"by policy":           func(n *network) { n.policy.AcceptFast = false },
		"on another network":  func(n *network) { n.access.NetworkName = "HRPD" },
		"after its lifetime":  func(n *network) { n.policy.FastLifetime = time.Nanosecond },
		"under a lower limit": func(n *network) { n.policy.FastLimit = 0 },
	} {
		t.Run(name, func(t *testing.T) {
			n, peer := newNetwork(), newPeer(eap.TypeAKAPrime)
			n.succeed(t, peer, SubtypeChallenge)
			change(n)
			equal(t, "asks", n.succeed(t, peer, SubtypeIdentity, SubtypeChallenge).asks(), []IdentityRequest{AskFull})
		})
	}
}

func TestFastIdentityIsWithheldAtTheLimit(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	n.policy.FastLimit = 2
	for _, round := range []Subtype{SubtypeChallenge, SubtypeReauthentication, SubtypeReauthentication, SubtypeChallenge} {
		n.succeed(t, peer, round)
	}
}

func TestIndicationIsAnsweredAndOutlastsFastReauthentication(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.decide = func(s *Server) Result { return s.Accept(s.Proof().Indication.Support().Preferred) }
		peer.Indication = 8
		n.succeed(t, peer, SubtypeChallenge, SubtypeNotification)
		equal(t, "mode", peer.Mode(), MIPv4)

		peer.Indication, peer.ResultIndication = 0, true
		n.succeed(t, peer, SubtypeReauthentication, SubtypeNotification)
		equal(t, "mode after re-authentication", peer.Mode(), MIPv4)
	})
}

func TestIndicationCountsOnlyIfItCanBeAnswered(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	n.rewrite(peer, eap.Response, SubtypeChallenge, func(list Attributes) Attributes { return append(list, number(AtIPMSInd, 1)) })
	equal(t, "without AT_RESULT_IND", n.succeed(t, peer, SubtypeChallenge).server.Proof().Indication, 0)

	peer = newPeer(eap.TypeAKA)
	peer.Indication = 15
	o := newNetwork().succeed(t, peer, SubtypeChallenge, SubtypeNotification)
	equal(t, "a reserved value", o.server.Proof().Indication, 0)
	equal(t, "mode", peer.Mode(), 0)
}

func TestRefusalIsAProtectedNotification(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.succeed(t, peer, SubtypeChallenge)
		n.decide = func(s *Server) Result { return s.Refuse(NotifyNotSubscribed, errNoSIM) }
		for _, round := range []Subtype{SubtypeReauthentication, SubtypeChallenge} {
			o := n.run(t, peer)
			o.mustFail(t, peer, errNoSIM, round, SubtypeNotification)
			if !o.requests[1].Has(AtMAC) || !strings.Contains(o.peerErr.Error(), "notification 1031") {
				t.Errorf("the peer says %v of %v", o.peerErr, o.requests[1])
			}
		}
	})
}

func TestNoSuccessBeforeVerification(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	server := NewServer(n.policy, n.access, n)
	challenge := server.Start(t.Context(), peer.Identity(), nil)
	equal(t, "the server, told to accept", server.Accept(NBM).Status, Failed)

	success := eap.Packet{Code: eap.Success}.Bytes()
	if _, err := peer.Respond(success); err == nil {
		t.Error("the peer takes EAP-Success before the challenge")
	}
	peer.ResultIndication = true
	if _, err := peer.Respond(challenge.Packet); err != nil {
		t.Fatal(err)
	}
	if _, err := peer.Respond(success); err == nil {
		t.Error("the peer takes EAP-Success before the result indication")
	}
}

func TestStrayPacketsGetTheRequestAgainAndThenFailure(t *testing.T) {
	n, peer := newNetwork(), newPeer(eap.TypeAKA)
	server := NewServer(n.policy, n.access, n)
	challenge := server.Start(t.Context(), peer.Identity(), nil)
	response, _ := peer.Respond(challenge.Packet)
	again, _ := peer.Respond(challenge.Packet)
	equal(t, "the peer's answer to a repeated request", again, response)

	response[1]++ // the identifier
	for _, stray := range [][]byte{nil, challenge.Packet, response} {
		equal(t, "answer", server.Step(t.Context(), stray), challenge)
	}
	equal(t, "status", server.Step(t.Context(), response).Status, Failed)
}

// FuzzExchange replaces one packet of an exchange. Neither end may crash, and no other packet may yield keys that differ.
func FuzzExchange(f *testing.F) {
	for step := range uint8(8) {
		f.Add(step, unhex(f, knownChallenge)[5:])
		f.Add(step, unhex(f, knownResponse)[5:])
		f.Add(step, Message{SubtypeIdentity, Attributes{text(AtIdentity, "4x@y"), flag(AtAnyIDReq)}}.Bytes())
		f.Add(step, Message{SubtypeNotification, Attributes{number(AtNotification, uint16(NotifySuccess))}}.Bytes())
		f.Add(step, Message{Subtype: SubtypeReauthentication}.Bytes())
	}
	f.Fuzz(func(t *testing.T, step uint8, data []byte) {
		n, peer := newNetwork(), newPeer([]eap.Type{eap.TypeAKA, eap.TypeAKAPrime}[step>>7])
		n.policy.Ask, peer.Indication = AskAny, 7
		n.tamper = func(packet eap.Packet) eap.Packet {
			if step--; step&15 == 15 {
				packet.Data = data[:min(len(data), 2000)]
			}
			return packet
		}
		for range 2 {
			if o := n.run(t, peer); peer.MSK() != nil {
				equal(t, "MSK", peer.MSK(), o.server.MSK())
			}
		}
	})
}
