package ike

import "slices"

type payloadType uint8

// The payloads of RFC 7296 3.2 and RFC 7383 2.5.
const (
	payloadNone        payloadType = 0
	payloadSA          payloadType = 33
	payloadKE          payloadType = 34
	payloadIDi         payloadType = 35
	payloadIDr         payloadType = 36
	payloadCert        payloadType = 37
	payloadCertRequest payloadType = 38
	payloadAuth        payloadType = 39
	payloadNonce       payloadType = 40
	payloadNotify      payloadType = 41
	payloadDelete      payloadType = 42
	payloadVendor      payloadType = 43
	payloadTSi         payloadType = 44
	payloadTSr         payloadType = 45
	payloadEncrypted   payloadType = 46
	payloadConfig      payloadType = 47
	payloadEAP         payloadType = 48
	payloadFragment    payloadType = 53
)

const (
	flagCritical = 0x80
	maxPayloads  = 128

	minNonceLen, maxNonceLen = 16, 256
)

// Message is a request or a response, in clear.
type Message struct {
	Header
	Body
	// Fault is set, and Body is empty, when an authentic message cannot be
	// read. It is the notification that refuses such a request.
	Fault *Notify
}

// Body holds a message's payloads; one that is absent is nil. Their order
// carries no meaning (RFC 7296 2.5). Parsed fields point into the packet.
type Body struct {
	IDi, IDr     *Identity
	Certificates []Certificate
	CertRequests []Certificate
	Auth         *Proof
	EAP          []byte
	Config       *Config
	Proposals    []Proposal
	KE           *KeyShare
	Nonce        []byte
	TSi, TSr     []Selector
	Deletes      []Delete
	Notifies     []Notify
	Vendors      [][]byte
	Unknown      []Payload
}

// Payload is a payload that is not taken apart.
type Payload struct {
	Type     uint8
	Critical bool
	Data     []byte
}

// Parse reads a message that is not protected. A bad header gives the error of
// [ParseHeader]; a bad body gives a [Message.Fault].
func Parse(packet []byte) (*Message, error) {
	header, err := ParseHeader(packet)
	if err != nil {
		return nil, err
	}
	return parseBody(header, firstPayload(packet), packet[headerLen:]), nil
}

// Marshal gives the message without protection.
func (m *Message) Marshal() []byte {
	first, chain := m.chain()
	return append(m.marshal(first, len(chain)), chain...)
}

func parseBody(header Header, kind payloadType, chain []byte) *Message {
	message := &Message{Header: header}
	r := reader{data: chain}
	for count := 0; kind != payloadNone && !r.failed; count++ {
		next, flags, content := r.element()
		critical := flags&flagCritical != 0
		if !message.read(kind, content) {
			if critical && !r.failed {
				return &Message{Header: header, Fault: &Notify{Type: UnsupportedCriticalPayload, Data: []byte{byte(kind)}}}
			}
			message.Unknown = append(message.Unknown, Payload{Type: uint8(kind), Data: content.rest()})
		}
		r.require(content.done() && count < maxPayloads)
		if kind == payloadEncrypted || kind == payloadFragment {
			break // its next payload is inside it
		}
		kind = payloadType(next)
	}
	if !r.done() {
		return &Message{Header: header, Fault: &Notify{Type: InvalidSyntax}}
	}
	return message
}

// read takes one payload in, and reports whether it knows the kind.
func (b *Body) read(kind payloadType, r *reader) bool {
	switch kind {
	case payloadIDi:
		b.IDi = readIdentity(r)
	case payloadIDr:
		b.IDr = readIdentity(r)
	case payloadCert:
		b.Certificates = append(b.Certificates, readCertificate(r))
	case payloadCertRequest:
		b.CertRequests = append(b.CertRequests, readCertificate(r))
	case payloadAuth:
		b.Auth = readProof(r)
	case payloadEAP:
		b.EAP = r.rest()
		r.require(b.EAP != nil)
	case payloadConfig:
		b.Config = readConfig(r)
	case payloadSA:
		b.Proposals = readProposals(r)
	case payloadKE:
		b.KE = readKeyShare(r)
	case payloadNonce:
		b.Nonce = r.rest()
		r.require(len(b.Nonce) >= minNonceLen && len(b.Nonce) <= maxNonceLen)
	case payloadTSi:
		b.TSi = readSelectors(r)
	case payloadTSr:
		b.TSr = readSelectors(r)
	case payloadDelete:
		b.Deletes = append(b.Deletes, readDelete(r))
	case payloadNotify:
		b.Notifies = append(b.Notifies, readNotify(r))
	case payloadVendor:
		b.Vendors = append(b.Vendors, r.rest())
	default:
		return false
	}
	return true
}

// payloads lists the body in the order that RFC 7296's figures show, since old peers expect it.
func (b *Body) payloads() []Payload {
	var leading, all []Payload
	add := func(kind payloadType, data []byte) { all = append(all, Payload{Type: uint8(kind), Data: data}) }
	addIfSet := func(kind payloadType, data []byte) {
		if data != nil {
			add(kind, data)
		}
	}
	addIfSet(payloadIDi, b.IDi.marshal())
	addIfSet(payloadIDr, b.IDr.marshal())
	for _, certificate := range b.Certificates {
		add(payloadCert, certificate.marshal())
	}
	for _, request := range b.CertRequests {
		add(payloadCertRequest, request.marshal())
	}
	addIfSet(payloadAuth, b.Auth.marshal())
	addIfSet(payloadEAP, b.EAP)
	addIfSet(payloadConfig, b.Config.marshal())
	addIfSet(payloadSA, marshalProposals(b.Proposals))
	addIfSet(payloadKE, b.KE.marshal())
	addIfSet(payloadNonce, b.Nonce)
	addIfSet(payloadTSi, marshalSelectors(b.TSi))
	addIfSet(payloadTSr, marshalSelectors(b.TSr))
	for _, deletion := range b.Deletes {
		add(payloadDelete, deletion.marshal())
	}
	for i, notify := range b.Notifies {
		if i == 0 && (notify.Type == Cookie || notify.Type == RekeySA) {
			leading = []Payload{{Type: uint8(payloadNotify), Data: notify.marshal()}}
			continue
		}
		add(payloadNotify, notify.marshal())
	}
	for _, vendor := range b.Vendors {
		add(payloadVendor, vendor)
	}
	return slices.Concat(leading, all, b.Unknown)
}

func (b *Body) chain() (first payloadType, chain []byte) {
	payloads := append(b.payloads(), Payload{Type: uint8(payloadNone)})
	for i, payload := range payloads[:len(payloads)-1] {
		var flags uint8
		if payload.Critical {
			flags = flagCritical
		}
		chain = appendElement(chain, payloads[i+1].Type, flags, payload.Data)
	}
	return payloadType(payloads[0].Type), chain
}
