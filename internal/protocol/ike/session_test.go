package ike

import (
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

// end is one side of a session, with the packets on their way to it.
type end struct {
	*Session
	rules   Rules
	peer    *end
	inbox   [][]byte
	lastSPI uint32
}

func (*end) NewIKESPI() uint64 { return NewSPI() }

func (e *end) NewChildSPI() (uint32, error) {
	e.lastSPI++
	return e.lastSPI, nil
}

func (*end) Allowed() (local, remote []Selector) { return []Selector{AllIPv4}, []Selector{AllIPv4} }

func newEnds(childGroupsA, childGroupsB []Group) (a, b *end) {
	initiator, responder := newSAs(testSuite, 0)
	newEnd := func(sa *SA, own, other uint32, childGroups []Group) *end {
		policy := Policy{Ciphers: []Cipher{AES128GCM16}, PRFs: []PRF{PRFSHA256}, Groups: []Group{Curve25519}}
		e := &end{lastSPI: own, rules: Rules{IKE: policy, ESP: policy, IKELifetime: 24 * time.Hour, ChildLifetime: 8 * time.Hour, Wait: time.Second, Tries: 10}}
		e.rules.ESP.Groups = childGroups
		e.Session = NewSession(sa, &e.rules, e)
		child := sa.NewChild(Choice{Suite{Cipher: AES128GCM16}, Proposal{SPI: ChildSPI(other)}}, Agreement{Initiator: sa.Initiator})
		child.InboundSPI, child.Local, child.Remote = own, []Selector{AllIPv4}, []Selector{AllIPv4}
		e.Adopt(child)
		return e
	}
	a, b = newEnd(initiator, 1000, 2000, childGroupsA), newEnd(responder, 2000, 1000, childGroupsB)
	a.peer, b.peer = b, a
	return a, b
}

var eitherWay = []Group{NoGroup, Curve25519}

func (e *end) advance() {
	e.Advance()
	e.peer.inbox = append(e.peer.inbox, e.Transmit()...)
}

func (e *end) receive(packet []byte) {
	switch sa, message, err := e.Receive(packet); {
	case errors.Is(err, ErrRepeated):
		e.peer.inbox = append(e.peer.inbox, sa.LastResponse...)
	case err != nil:
	case message.Response:
		e.Conclude(sa, message)
	default:
		e.peer.inbox = append(e.peer.inbox, sa.Respond(message.Exchange, e.Answer(sa, message))...)
	}
	e.advance()
}

func (e *end) take(i int) []byte {
	packet := e.inbox[i]
	e.inbox = slices.Delete(e.inbox, i, i+1)
	return packet
}

func (e *end) rekeyChild() {
	if child := e.Sender(); child != nil && child.Phase == Live {
		child.Due = time.Now()
	}
	e.advance()
}

func (e *end) rekeyIKE() {
	if sa := e.Current(); sa != nil {
		sa.Due = time.Now()
	}
	e.advance()
}

func (e *end) restart(t failer) {
	stored, err := json.Marshal(e.Session)
	is(t, "storing", err, nil)
	e.Session = new(Session)
	is(t, "restoring", json.Unmarshal(stored, e.Session), nil)
	e.Bind(&e.rules, e)
	e.advance()
}

// run delivers every packet and keeps every deadline for a while.
func (e *end) run(t failer, lasting time.Duration) {
	until := time.Now().Add(lasting)
	for range 10_000 {
		switch next := slices.MinFunc([]time.Time{e.Deadline(), e.peer.Deadline(), until}, time.Time.Compare); {
		case len(e.inbox) > 0:
			e.receive(e.take(0))
		case len(e.peer.inbox) > 0:
			e.peer.receive(e.peer.take(0))
		case next.Equal(until):
			return
		default:
			time.Sleep(time.Until(next))
			e.advance()
			e.peer.advance()
		}
	}
	t.Fatalf("the sessions never come to rest")
}

// checkDelivery wants the peer to be able to open what this end sends.
func (e *end) checkDelivery(t failer) {
	sender := e.Sender()
	if e.Ending != Running || sender == nil {
		t.Fatalf("the session has ending %d and sender %v", e.Ending, sender)
	}
	receiver := e.peer.childByInbound(sender.OutboundSPI)
	if receiver == nil {
		t.Fatalf("the peer does not receive on %d", sender.OutboundSPI)
	}
	equal(t, "the keys", receiver.Inbound, sender.Outbound)
}

func (e *end) checkSettled(t failer) {
	for _, side := range []*end{e, e.peer} {
		side.checkDelivery(t)
		equal(t, "IKE SAs and children", []int{len(side.SAs), len(side.Children)}, []int{1, 1})
		equal(t, "the request in flight", side.Task, nil)
		equal(t, "the IKE keys", side.Current().Outbound, side.peer.Current().Inbound)
	}
}

func TestRekeysInAnyOrderLoseNoPacketAndSettle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			a, b := newEnds(eitherWay, rapid.SampledFrom([][]Group{{NoGroup}, {Curve25519}}).Draw(t, "groups"))
			for range 80 {
				e := rapid.SampledFrom([]*end{a, b}).Draw(t, "end")
				switch action := rapid.IntRange(0, 15).Draw(t, "action"); {
				case action == 15:
					e.restart(t)
				case action == 14 && e.Idle():
					e.Ask(Body{})
					e.advance()
				case action == 13:
					time.Sleep(time.Second)
					a.advance()
					b.advance()
				case action == 12 && len(e.inbox) > 0:
					e.take(0)
				case action == 11 && len(e.inbox) > 0:
					e.receive(e.inbox[0])
				case action == 10 || action == 9:
					e.rekeyIKE()
				case action == 8 || action == 7:
					e.rekeyChild()
				case len(e.inbox) > 0:
					e.receive(e.take(rapid.IntRange(0, len(e.inbox)-1).Draw(t, "packet")))
				}
				a.checkDelivery(t)
				b.checkDelivery(t)
			}
			a.run(t, time.Hour)
			a.checkSettled(t)
		})
	})
}

// Both requests cross, then both responses. The exchange that holds the lowest nonce loses (RFC 7296 2.8.1).
func TestTheLowestNonceLosesACollision(t *testing.T) {
	for name, rekey := range map[string]func(*end){"child": (*end).rekeyChild, "IKE": (*end).rekeyIKE} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				for range 16 {
					a, b := newEnds(eitherWay, eitherWay)
					rekey(a)
					rekey(b)
					ofA, ofB := a.Task, b.Task
					a.receive(a.take(0))
					b.receive(b.take(0))
					winner, won := a, ofA
					if slices.Compare(ofB.Rival.Nonce, ofA.Rival.Nonce) < 0 { // each holds the other's exchange
						winner, won = b, ofB
					}
					a.run(t, ikeLinger+time.Second)
					a.checkSettled(t)
					if survivors := []uint64{winner.Current().LocalSPI(), uint64(winner.Sender().InboundSPI)}; !slices.Contains(survivors, won.NewSPI) {
						t.Fatalf("%d is not among the survivors %d", won.NewSPI, survivors)
					}
				}
			})
		})
	}
}

func TestLifetimesKeepASessionGoing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newEnds(eitherWay, []Group{ECP256})
		a.rules.ESP.Groups = []Group{NoGroup, Curve25519, ECP256}
		b.rules.ChildLifetime = 1000 * time.Hour
		b.Sender().begin(b.rules.ChildLifetime)
		a.run(t, 100*time.Hour)
		a.checkDelivery(t)
		equal(t, "the group that the peer insists on", a.Sender().Suite.Group, ECP256)
		if rekeys := a.lastSPI - 1000; rekeys < 100/8 || a.Current().InitiatorSPI == 1 {
			t.Errorf("the child was rekeyed %d times, and the IKE SA is %d", rekeys, a.Current().InitiatorSPI)
		}
	})
}

func TestHowSessionsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		event      func(a, b *end)
		endA, endB Ending
	}{
		"one end closes":                 {func(a, _ *end) { a.Close() }, ClosedHere, PeerLeft},
		"both close":                     {func(a, b *end) { a.Close(); b.Close() }, ClosedHere, ClosedHere},
		"closing during our IKE rekey":   {func(a, _ *end) { a.rekeyIKE(); a.Close() }, ClosedHere, PeerLeft},
		"closing during our child rekey": {func(a, _ *end) { a.rekeyChild(); a.Close() }, ClosedHere, PeerLeft},
		"closing during the peer's":      {func(a, b *end) { b.rekeyIKE(); a.Close() }, ClosedHere, PeerLeft},
		"the peer is gone":               {func(a, b *end) { b.Abort(); a.Ask(Body{}) }, PeerSilent, ClosedHere},
		"every rekey is refused":         {func(a, b *end) { b.rules.ESP.Ciphers = []Cipher{AES256GCM16}; a.rekeyChild() }, PeerFailed, PeerLeft},
		"a malformed request":            {func(a, _ *end) { a.Ask(Body{Nonce: []byte{1}}) }, PeerFailed, PeerFailed},
		"the peer has lost the child":    {func(a, b *end) { b.Children[0].OutboundSPI++; a.rekeyChild() }, PeerLeft, PeerLeft},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := newEnds(eitherWay, eitherWay)
				c.event(a, b)
				a.run(t, time.Hour)
				equal(t, "the endings", []Ending{a.Ending, b.Ending}, []Ending{c.endA, c.endB})
				equal(t, "over", []bool{a.Over(), b.Over()}, []bool{true, true})
			})
		})
	}
}

func TestAPeerThatNeverDeletesCannotPileUpChildren(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, b := newEnds(eitherWay, eitherWay)
		spi := uint32(1000)
		create := func(notifies ...Notify) error {
			request := Message{Header: Header{Exchange: CreateChildSA}, Body: Body{
				Proposals: b.rules.ESP.Offer(ESP, ChildSPI(spi+1)), Nonce: NewNonce(), TSi: []Selector{AllIPv4}, TSr: []Selector{AllIPv4}, Notifies: notifies,
			}}
			response := Message{Body: b.Answer(b.Current(), &request)}
			if response.Err() == nil {
				spi++
			}
			return response.Err()
		}
		rekey := func(old uint32) error { return create(Notify{Type: RekeySA, Protocol: ESP, SPI: ChildSPI(old)}) }

		is(t, "a second child", create(), NoAdditionalSAs)
		is(t, "an unknown child", rekey(7), ChildSANotFound)
		for range maxOpen - 1 {
			is(t, "a rekey", rekey(spi), nil)
			is(t, "the same rekey again", rekey(spi-1), TemporaryFailure)
		}
		is(t, "one rekey too many", rekey(spi), TemporaryFailure)
		equal(t, "the sender until the peer deletes it", b.Sender().OutboundSPI, 1000)
		time.Sleep(retirement)
		b.Advance()
		equal(t, "the sender once it is overdue", b.Sender().OutboundSPI, spi)

		b.Children = nil
		is(t, "a child in place of the last", create(), nil)
	})
}

// FuzzSession gives a session authentic messages, at rest and in the middle of each kind of rekey.
func FuzzSession(f *testing.F) {
	a, _ := newEnds(eitherWay, eitherWay)
	child, ikeSA := sampleBody(), sampleBody()
	child.Proposals = a.rules.ESP.Offer(ESP, ChildSPI(300))[:1]
	child.Notifies = []Notify{{Type: RekeySA, Protocol: ESP, SPI: ChildSPI(1000)}}
	ikeSA.Proposals = a.rules.IKE.Offer(IKE, []byte("12345678"))
	for _, body := range []Body{child, ikeSA, {Deletes: []Delete{{ESP, []uint32{1000}}}}, Refuse(InvalidKEPayload, 0, 31)} {
		first, chain := body.chain()
		for mode := range uint8(12) {
			f.Add(mode, uint8(first), chain)
		}
	}
	f.Fuzz(func(t *testing.T, mode, first uint8, chain []byte) {
		a, b := newEnds(eitherWay, eitherWay)
		[]func(*end){(*end).advance, (*end).rekeyChild, (*end).rekeyIKE}[mode%3](b)
		sa := a.Current()
		header := sa.header(CreateChildSA+Exchange(mode/3%2), sa.NextID, false)
		if mode/6%2 == 1 {
			header.ID, header.Response = sa.NextPeerID, true
		}
		b.receive(sa.Suite.seal(sa.Outbound, header, piece{first: payloadType(first), plain: chain[:min(len(chain), MaxMessageLen)]}))
		b.restart(t)
	})
}
