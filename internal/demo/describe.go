package demo

import (
	"bytes"
	"strings"
	"sync"

	"github.com/anchorgate/anchorgate/core"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
)

const ikeNATPort = 4500

// describe labels a signalling message. A user packet gets no label.
func describe(datagram core.Datagram, notes *ikeNotes) string {
	uses := func(port uint16) bool { return datagram.From.Port() == port || datagram.To.Port() == port }
	switch {
	case uses(gtpv2.Port):
		return describeGTPC(datagram.Payload)
	case uses(gtpu.Port):
		if message, err := gtpu.Parse(datagram.Payload); err == nil {
			return gtpuNames[message.Type]
		}
	case uses(ike.Port):
		return notes.describe(datagram.Payload)
	case uses(ikeNATPort):
		if message, isIKE := bytes.CutPrefix(datagram.Payload, []byte(ike.Marker)); isIKE {
			return notes.describe(message)
		}
	}
	return ""
}

var gtpuNames = map[gtpu.Type]string{gtpu.TypeEndMarker: "End Marker", gtpu.TypeErrorIndication: "Error Indication"}

func describeGTPC(payload []byte) string {
	message, _, err := gtpv2.Parse(payload)
	if err != nil {
		return "GTP-C: " + err.Error()
	}
	var details []string
	switch message.Type {
	case gtpv2.CreateSessionRequest:
		request, _ := gtpv2.ReadSessionRequest(message.Elements) // what cannot be read is left out
		details = append(details, request.APN)
		if request.Flags.Handover {
			details = append(details, "handover")
		}
	case gtpv2.CreateSessionResponse:
		if address, found := gtpv2.PDNAddress.Optional(message.Elements); found && address.IPv4.IsValid() {
			details = append(details, address.IPv4.String())
		}
	}
	return withDetails(message.Type.String(), details)
}

func withDetails(name string, details []string) string {
	if len(details) == 0 {
		return name
	}
	return name + ": " + strings.Join(details, ", ")
}

// ikeNotes holds what the phone saw inside the encrypted messages.
type ikeNotes struct {
	mu       sync.Mutex
	contents map[ikeKey][]string
}

type ikeKey struct {
	id                  uint32
	response, fromPhone bool
}

func (n *ikeNotes) sent(message *ike.Message)     { n.add(message, true) }
func (n *ikeNotes) received(message *ike.Message) { n.add(message, false) }

var (
	exchangeNames = map[ike.Exchange]string{
		ike.SAInit: "IKE_SA_INIT", ike.Auth: "IKE_AUTH", ike.CreateChildSA: "CREATE_CHILD_SA", ike.Informational: "INFORMATIONAL",
	}
	akaNames = map[aka.Subtype]string{aka.SubtypeChallenge: "Challenge", aka.SubtypeIdentity: "Identity", aka.SubtypeNotification: "Notification"}
)

func (n *ikeNotes) add(message *ike.Message, fromPhone bool) {
	var contents []string
	if message.IDi != nil {
		contents = append(contents, "identity")
	}
	if len(message.Certificates) > 0 {
		contents = append(contents, "certificate")
	}
	if message.Auth != nil {
		contents = append(contents, "AUTH")
	}
	if packet, err := eap.Parse(message.EAP); err == nil {
		contents = append(contents, describeEAP(packet))
	}
	if message.Config != nil {
		contents = append(contents, "addresses")
	}
	if len(message.Deletes) > 0 {
		contents = append(contents, "Delete")
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.contents == nil {
		n.contents = map[ikeKey][]string{}
	}
	n.contents[ikeKey{message.ID, message.Response, fromPhone}] = contents
}

func describeEAP(packet eap.Packet) string {
	switch packet.Code {
	case eap.Success:
		return "EAP Success"
	case eap.Failure:
		return "EAP Failure"
	}
	message, _ := aka.Parse(packet) // one that cannot be read has no subtype to name
	return strings.TrimSpace("EAP-AKA " + akaNames[message.Subtype])
}

func (n *ikeNotes) describe(packet []byte) string {
	header, err := ike.ParseHeader(packet)
	if err != nil {
		return err.Error()
	}
	name := exchangeNames[header.Exchange]
	if header.Response {
		name += " reply"
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return withDetails(name, n.contents[ikeKey{header.ID, header.Response, header.FromInitiator}])
}
