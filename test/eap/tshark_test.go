package eap_test

import (
	"regexp"
	"strings"
	"testing"

	"layeh.com/radius"

	"github.com/anchorgate/anchorgate/internal/labtest"
)

// dissected is an EAP packet as tshark reads it. It has each attribute's value
// under tshark's name for it, and also "Code", "Type" and "Subtype".
type dissected map[string]string

// What tshark calls codes and subtypes.
const (
	isRequest, isResponse, isSuccess = "Request (1)", "Response (2)", "Success (3)"

	isChallenge    = "AKA-Challenge (1)"
	isIdentity     = "AKA-Identity (5)"
	isNotification = "Notification (12)"
	isFast         = "Re-authentication (13)"
)

// dissect waits until the capture holds the ends of this many exchanges, and has tshark read it.
func (s *server) dissect(t *testing.T, exchanges int) []dissected {
	t.Helper()
	labtest.Eventually(t, "the capture to be complete", func() bool {
		ended := map[string]bool{}
		for _, datagram := range s.lab.Capture.Datagrams() {
			if code := radius.Code(datagram.Payload[0]); code == radius.CodeAccessAccept || code == radius.CodeAccessReject {
				ended[string(datagram.Payload)] = true
			}
		}
		return len(ended) >= exchanges
	})
	tshark := s.lab.Tshark(t, nil)
	tshark.AssertClean("frame")

	var packets []dissected
	seen := map[string]bool{} // a slow answer makes the client send its request again
	for _, frame := range strings.Split(tshark.Run("-O", "radius", "-Y", "eap"), "\n\n") {
		if authenticator := authenticatorLine.FindString(frame); authenticator != "" && !seen[authenticator] {
			seen[authenticator] = true
			packets = append(packets, dissectionOf(frame))
		}
	}
	return packets
}

var (
	authenticatorLine = regexp.MustCompile(`Authenticator: \w+`)
	headerLine        = regexp.MustCompile(`(?m)^ +(?:EAP-AKA )?(Code|Subtype): (.*)$|^ +(Type): .*\((EAP-AKA'?)\).*$`)
	attributeLines    = regexp.MustCompile(`EAP-AKA Type: (\w+).*\n.*Length: .*\n(?:.*Actual Length.*\n)?.*?: (.*)`)
)

func dissectionOf(frame string) dissected {
	_, text, _ := strings.Cut(frame, "Extensible Authentication Protocol")
	packet := dissected{}
	for _, line := range headerLine.FindAllStringSubmatch(text, -1) {
		packet[line[1]+line[3]] = line[2] + line[4]
	}
	for _, lines := range attributeLines.FindAllStringSubmatch(text, -1) {
		packet[lines[1]] = lines[2]
	}
	return packet
}

// column gives a field of each packet with this code and subtype; it is empty where a packet lacks it.
func column(packets []dissected, code, subtype, field string) []string {
	var values []string
	for _, packet := range packets {
		if packet["Code"] == code && packet["Subtype"] == subtype {
			values = append(values, packet[field])
		}
	}
	return values
}
