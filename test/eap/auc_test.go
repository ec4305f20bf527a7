package eap_test

import (
	"encoding/hex"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

// osmocom has osmo-auc-gen work on the RAND of an exchange's last challenge, and gives its results by name.
func (e *exchange) osmocom(arguments ...string) map[string]string {
	e.t.Helper()
	rand := hex.EncodeToString(e.requests[len(e.requests)-1].Get(aka.AtRAND))
	arguments = append([]string{"-3", "-a", "milenage", "-k", lab.K, "-o", lab.OPc, "-r", rand}, arguments...)
	output, err := exec.CommandContext(labtest.Context(e.t), "osmo-auc-gen", arguments...).Output()
	labtest.Must(e.t, err)
	results := map[string]string{}
	for line := range strings.Lines(string(output)) {
		name, value, _ := strings.Cut(line, ":")
		results[name] = strings.TrimSpace(value)
	}
	return results
}

func (e *exchange) answered(attribute aka.AttributeType) string {
	e.t.Helper()
	packet, err := eap.Parse(e.response)
	labtest.Must(e.t, err)
	message, err := aka.Parse(packet)
	labtest.Must(e.t, err)
	return hex.EncodeToString(message.Get(attribute))
}

func TestOsmocomAgreesOnAUTSAndOnTheVectorThatFollows(t *testing.T) {
	outside.Needs(t, "osmo-auc-gen")
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t), m.device()
		device.SQN = 0x123456789a
		e := s.begin(t, device, device.Identity())
		e.step()
		equal(t, "the card's SQN", e.osmocom("-A", e.answered(aka.AtAUTS))["SQN.MS"], strconv.FormatUint(device.SQN, 10))

		e.step()
		amf := map[method]string{plainAKA: "0000", akaPrime: "8000"}[m]
		vector := e.osmocom("-f", amf, "-s", strconv.FormatUint(device.SQN, 10))
		equal(t, "AUTN", hex.EncodeToString(e.requests[1].Get(aka.AtAUTN)), vector["AUTN"])
		equal(t, "RES", e.answered(aka.AtRES), vector["RES"])
		e.finish().accepted(challenge, challenge)
	})
}
