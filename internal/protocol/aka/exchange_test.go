package aka

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
)

const testIMSI = "001010000000001"

var (
	testKeys  = milenage.Keys{K: [16]byte{1, 2, 3}, OPc: [16]byte{4, 5, 6}}
	errNoSIM  = errors.New("no such SIM")
	methods   = map[string]eap.Type{"AKA": eap.TypeAKA, "AKA'": eap.TypeAKAPrime}
	trusted   = Access{Methods: []eap.Type{eap.TypeAKAPrime, eap.TypeAKA}, NetworkName: "WLAN", Trust: Trusted}
	untrusted = Access{Methods: []eap.Type{eap.TypeAKA}, Trust: Untrusted}
)

// network is a home network with one SIM, and runs exchanges between its server and a peer.
type network struct {
	policy  Policy
	access  Access
	sqn     uint64
	holders map[string]*Holder
	vectors []VectorRequest
	// deaf has it ignore AUTS.
	deaf bool
	// tamper may change a packet on its way, in either direction.
	tamper func(eap.Packet) eap.Packet
	// decide goes on from Verified; it accepts with NBM if nil.
	decide func(*Server) Result
}

func newNetwork() *network {
	return &network{
		policy: Policy{
			Pseudonyms: true, OfferFast: true, AcceptFast: true, FastLimit: 10, FastLifetime: time.Hour, ResultIndication: true,
		},
		access:  trusted,
		holders: map[string]*Holder{},
	}
}

func newPeer(method eap.Type) *Peer {
	return &Peer{IMSI: testIMSI, Realm: Realm("001", "01"), K: testKeys.K, OPc: testKeys.OPc, Method: method}
}

func (n *network) Vector(_ context.Context, request VectorRequest) (Vector, error) {
	n.vectors = append(n.vectors, request)
	if request.IMSI != testIMSI {
		return Vector{}, errNoSIM
	}
	if request.AUTS != nil && !n.deaf {
		n.sqn, _ = testKeys.CardSQN([16]byte(request.RAND), [14]byte(request.AUTS))
	}
	n.sqn += 1 << milenage.IndexBits
	rand := [16]byte(random(16))
	autn, result := testKeys.Challenge(rand, n.sqn, milenage.SeparationBit)
	if request.NetworkName != "" {
		result.CK, result.IK = BindToNetwork(result.CK, result.IK, autn, request.NetworkName)
	}
	return Vector{RAND: rand[:], AUTN: autn[:], XRES: result.RES[:], CK: result.CK[:], IK: result.IK[:]}, nil
}

func (n *network) Resolve(_ context.Context, username string) (*Holder, error) {
	return n.holders[username], nil
}

// outcome is how an exchange went.
type outcome struct {
	Result
	server  *Server
	peerErr error
	// requests are the server's messages, and rounds their subtypes.
	requests []Message
	rounds   []Subtype
}

func (n *network) run(t *testing.T, peer *Peer) outcome {
	t.Helper()
	return n.runFrom(t, peer, peer.Identity())
}

func (n *network) runFrom(t *testing.T, peer *Peer, identity string) outcome {
	t.Helper()
	o := outcome{server: NewServer(n.policy, n.access, n)}
	o.Result = o.server.Start(t.Context(), identity, nil)
	for range 20 {
		if o.Status == Verified {
			o.Result = n.conclude(o.server)
		}
		if packet, _ := eap.Parse(o.Packet); packet.Code == eap.Request && packet.Type != eap.TypeIdentity {
			message, err := Parse(packet)
			if err != nil {
				t.Fatalf("the server's request: %v", err)
			}
			o.requests, o.rounds = append(o.requests, message), append(o.rounds, message.Subtype)
		}
		response, err := peer.Respond(n.carry(o.Packet))
		if o.peerErr = err; o.Status != Continuing {
			return o
		}
		o.Result = o.server.Step(t.Context(), n.carry(response))
	}
	t.Fatal("the exchange does not end")
	return o
}

func (n *network) conclude(server *Server) Result {
	proof := server.Proof()
	n.holders[proof.Pseudonym] = &Holder{IMSI: proof.IMSI, Realm: proof.Realm}
	n.holders[proof.FastUsername] = &proof.Holder
	if n.decide != nil {
		return n.decide(server)
	}
	return server.Accept(NBM)
}

func (n *network) carry(raw []byte) []byte {
	packet, err := eap.Parse(bytes.Clone(raw))
	if n.tamper == nil || err != nil {
		return raw
	}
	return n.tamper(packet).Bytes()
}

// succeed runs an exchange that must succeed in these rounds.
func (n *network) succeed(t *testing.T, peer *Peer, rounds ...Subtype) outcome {
	t.Helper()
	o := n.run(t, peer)
	o.mustSucceed(t, peer, rounds...)
	return o
}

func (o outcome) mustSucceed(t *testing.T, peer *Peer, rounds ...Subtype) {
	t.Helper()
	if o.Status != Succeeded || o.peerErr != nil {
		t.Fatalf("after %v the server says %v and the peer %v", o.rounds, o.Err, o.peerErr)
	}
	if len(peer.MSK()) != 64 || !bytes.Equal(peer.MSK(), o.server.MSK()) {
		t.Fatal("the ends do not share an MSK")
	}
	equal(t, "IMSI", o.server.Proof().IMSI, testIMSI)
	equal(t, "rounds", o.rounds, rounds)
}

func (o outcome) mustFail(t *testing.T, peer *Peer, reason error, rounds ...Subtype) {
	t.Helper()
	if o.Status != Failed || !errors.Is(o.Err, reason) || !errors.Is(o.peerErr, ErrFailed) {
		t.Fatalf("after %v the server says %v and the peer %v; want both to fail, for %v", o.rounds, o.Err, o.peerErr, reason)
	}
	if peer.MSK() != nil || o.server.MSK() != nil {
		t.Error("a failed exchange gives a key")
	}
	equal(t, "rounds", o.rounds, rounds)
}

func withBothMethods(t *testing.T, test func(*testing.T, *network, *Peer)) {
	t.Helper()
	for name, method := range methods {
		t.Run(name, func(t *testing.T) { test(t, newNetwork(), newPeer(method)) })
	}
}

func TestFullThenFastWithNewKeysEachTime(t *testing.T) {
	withBothMethods(t, func(t *testing.T, n *network, peer *Peer) {
		n.succeed(t, peer, SubtypeChallenge)
		seen := map[string]bool{string(peer.MSK()): true}
		for range 3 {
			o := n.succeed(t, peer, SubtypeReauthentication)
			if !peer.Reauthenticated() || !o.server.Proof().Reauthenticated || seen[string(peer.MSK())] {
				t.Fatal("want a fast re-authentication with a new MSK")
			}
			seen[string(peer.MSK())] = true
		}
		equal(t, "vectors used", len(n.vectors), 1)
	})
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
