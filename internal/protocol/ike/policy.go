package ike

import (
	"encoding/binary"
	"slices"
)

// Policy lists the algorithms that one end accepts, the preferred first. ESP
// ignores PRFs, and does without a key exchange if Groups holds [NoGroup].
type Policy struct {
	Ciphers     []Cipher
	Integrities []Integrity
	PRFs        []PRF
	Groups      []Group
}

// Choice is the outcome of a negotiation.
type Choice struct {
	Suite Suite `json:"suite"`
	// Proposal is the chosen one, with its sender's SPI and only the chosen transforms.
	Proposal Proposal `json:"proposal"`
}

// Answer is the SA payload that tells the peer of the choice.
func (c Choice) Answer(spi []byte) []Proposal {
	c.Proposal.SPI = spi
	return []Proposal{c.Proposal}
}

// ChildSPI gives a child's SPI its form in a payload.
func ChildSPI(spi uint32) []byte { return binary.BigEndian.AppendUint32(nil, spi) }

// Offer makes the proposals of a request. AEAD ciphers need one of their own
// (RFC 7296 3.3), and so does doing without a key exchange, since not every peer knows the group NONE.
func (p Policy) Offer(protocol Protocol, spi []byte) []Proposal {
	var proposals []Proposal
	for _, groups := range split(p.Groups, func(g Group) bool { return g == NoGroup }) {
		for _, ciphers := range split(p.Ciphers, Cipher.AEAD) {
			list := transforms(ciphers)
			if protocol == IKE {
				list = append(list, transforms(p.PRFs)...)
			}
			if !ciphers[0].AEAD() {
				list = append(list, transforms(p.Integrities)...)
			}
			if groups[0] != NoGroup {
				list = append(list, transforms(groups)...)
			}
			if protocol == ESP {
				list = append(list, shortSequence{}.transform())
			}
			proposals = append(proposals, Proposal{uint8(len(proposals) + 1), protocol, spi, list})
		}
	}
	return proposals
}

// split parts a list in those like its first and, if there are any, the others.
func split[T any](list []T, test func(T) bool) [][]T {
	var parts [2][]T
	for _, item := range list {
		if test(item) == test(list[0]) {
			parts[0] = append(parts[0], item)
		} else {
			parts[1] = append(parts[1], item)
		}
	}
	return slices.DeleteFunc(parts[:], func(part []T) bool { return part == nil })
}

// ChooseInitial picks the suite of an IKE_SA_INIT message, as [Policy.choose] does.
func (p Policy) ChooseInitial(message *Body) (Choice, *Notify) {
	return p.choose(message, IKE, 0)
}

// ChooseFirstChild picks the suite of the child that IKE_AUTH makes. That child
// has no key exchange of its own, so groups in the proposals are ignored (RFC 7296 1.2).
func (p Policy) ChooseFirstChild(proposals []Proposal) (Choice, *Notify) {
	plain := slices.Clone(proposals)
	for i := range plain {
		plain[i].Transforms = slices.DeleteFunc(slices.Clone(plain[i].Transforms),
			func(t Transform) bool { return t.Type == TransformGroup })
	}
	p.Groups = []Group{NoGroup}
	return p.choose(&Body{Proposals: plain}, ESP, childSPILen)
}

// choose takes the peer's first proposal that is acceptable, and from it our
// favourites. It keeps to the group of the peer's key share where it can, to
// save a round trip, unless that group is weak and a better one is on offer.
// If the share is of no use, it refuses with the group that it wants.
func (p Policy) choose(message *Body, protocol Protocol, spiLen int) (Choice, *Notify) {
	guess := message.KE.group()
	attempts := [][]Group{slices.DeleteFunc(slices.Clone(p.Groups), Group.Weak), p.Groups}
	if slices.Contains(p.Groups, guess) {
		rank := 0
		if guess.Weak() {
			rank = 1
		}
		attempts = slices.Insert(attempts, rank, []Group{guess})
	}
	for _, p.Groups = range attempts {
		for _, proposal := range message.Proposals {
			if proposal.Protocol != protocol || !validSPI(proposal.SPI, spiLen) {
				continue
			}
			choice, matches := p.match(proposal)
			if group := choice.Suite.Group; matches && group != guess && group != NoGroup {
				return Choice{}, &Notify{Type: InvalidKEPayload, Data: group.marshal()}
			} else if matches {
				return choice, nil
			}
		}
	}
	return Choice{}, &Notify{Type: NoProposalChosen}
}

func validSPI(spi []byte, size int) bool {
	return len(spi) == size && (size == 0 || slices.Max(spi) != 0)
}

func (p Policy) match(offer Proposal) (Choice, bool) {
	for _, cipher := range p.Ciphers {
		if !slices.Contains(offer.Transforms, cipher.transform()) {
			continue
		}
		m := matcher{offered: offer.Transforms, chosen: []Transform{cipher.transform()}}
		suite := Suite{Cipher: cipher}
		if offer.Protocol == IKE {
			suite.PRF = pick(&m, p.PRFs)
		}
		if !cipher.AEAD() {
			suite.Integrity = pick(&m, p.Integrities)
		} else if none := NoIntegrity.transform(); slices.Contains(offer.Transforms, none) {
			m.chosen = append(m.chosen, none)
		}
		suite.Group = pick(&m, p.Groups)
		if offer.Protocol == ESP {
			pick(&m, []shortSequence{{}})
		}
		if !m.failed && !slices.ContainsFunc(offer.Transforms, Transform.unknownType) {
			offer.SPI, offer.Transforms = slices.Clone(offer.SPI), m.chosen
			return Choice{suite, offer}, true
		}
	}
	return Choice{}, false
}

func (t Transform) unknownType() bool { return t.Type < TransformEncryption || t.Type > TransformESN }

type algorithm interface{ transform() Transform }

// shortSequence is "no extended sequence numbers".
type shortSequence struct{}

func (c Cipher) transform() Transform {
	return Transform{Type: TransformEncryption, ID: c.ID, KeyBits: c.KeyBits}
}
func (p PRF) transform() Transform         { return Transform{Type: TransformPRF, ID: uint16(p)} }
func (i Integrity) transform() Transform   { return Transform{Type: TransformIntegrity, ID: uint16(i)} }
func (g Group) transform() Transform       { return Transform{Type: TransformGroup, ID: uint16(g)} }
func (shortSequence) transform() Transform { return Transform{Type: TransformESN} }

func transforms[T algorithm](algorithms []T) []Transform {
	list := make([]Transform, len(algorithms))
	for i, a := range algorithms {
		list[i] = a.transform()
	}
	return list
}

type matcher struct {
	offered, chosen []Transform
	failed          bool
}

// pick takes the first acceptable algorithm on offer. A type that the offer leaves out counts as NONE.
func pick[T algorithm](m *matcher, acceptable []T) T {
	for _, candidate := range acceptable {
		wanted := candidate.transform()
		if slices.Contains(m.offered, wanted) {
			m.chosen = append(m.chosen, wanted)
			return candidate
		}
		if wanted.ID == 0 && !slices.ContainsFunc(m.offered, func(t Transform) bool { return t.Type == wanted.Type }) {
			return candidate
		}
	}
	m.failed = true
	var none T
	return none
}
