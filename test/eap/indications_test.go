package eap_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

func TestTrustIndication(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		method method
		config string
		want   aka.Trust
		wire   string
	}{
		"trusted with AKA'": {akaPrime, "{}", aka.Trusted, "0001"},
		"trusted with AKA":  {plainAKA, "{}", aka.Trusted, "0001"},
		"untrusted":         {plainAKA, untrusted, aka.Untrusted, "0002"},
		"left out":          {akaPrime, eapSettings("trust_indication: false"), 0, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			labtest.Proves(t, labtest.Simulator, "24.302/6.2.3")
			s, device := startServer(t, c.config), c.method.device()
			s.run(t, device).accepted(challenge)
			equal(t, "what the device was told", device.Trust(), c.want)

			t.Run("tshark", func(t *testing.T) {
				labtest.Proves(t, labtest.Tshark, "24.302/6.2.3")
				packets := s.dissect(t, 1)
				equal(t, "method", column(packets, isRequest, isChallenge, "Type"), []string{"EAP-" + c.method.name})
				equal(t, "AT_TRUST_IND", column(packets, isRequest, isChallenge, "AT_TRUST_IND"), []string{c.wire})
			})
		})
	}
}

var verdicts = map[aka.Mode]string{
	aka.DSMIPv6: pb.MobilityMode_MOBILITY_MODE_DSMIPV6.String(),
	aka.NBM:     pb.MobilityMode_MOBILITY_MODE_NBM.String(),
	aka.MIPv4:   pb.MobilityMode_MOBILITY_MODE_MIPV4.String(),
}

// wantMode checks that the device was told the mode that the core gave the access.
func (e *exchange) wantMode(want aka.Mode) {
	e.t.Helper()
	equal(e.t, fmt.Sprint("AT_IPMS_RES for indication ", e.device.Indication), e.device.Mode(), want)
	equal(e.t, "the core's mode", e.verdict(), verdicts[want])
}

func TestModeIsToldInANotificationBeforeSuccess(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		labtest.Proves(t, labtest.Simulator, "24.302/6.3.3.1.2")
		s, device := startServer(t), m.device()
		equal(t, "a silent device's mode", s.run(t, device).accepted(challenge).verdict(), verdicts[aka.NBM])

		device.Forget()
		device.ResultIndication = true
		equal(t, "its mode with a result indication", s.run(t, device).accepted(challenge, notification).verdict(), verdicts[aka.NBM])

		device.Forget()
		device.Indication = 3 // MIPv4 only
		s.run(t, device).accepted(challenge, notification).wantMode(aka.MIPv4)
		device.Indication = 0 // a re-authentication need not repeat it
		s.run(t, device).accepted(fast, notification).wantMode(aka.MIPv4)

		t.Run("tshark", func(t *testing.T) {
			labtest.Proves(t, labtest.Tshark, "24.302/6.3.3.1.2")
			packets := s.dissect(t, 4)
			equal(t, "offered", column(packets, isRequest, isChallenge, "AT_RESULT_IND"), []string{"0000", "0000", "0000"})
			equal(t, "taken up", column(packets, isResponse, isChallenge, "AT_RESULT_IND"), []string{"", "0000", "0000"})
			equal(t, "indicated", column(packets, isResponse, isChallenge, "AT_IPMS_IND"), []string{"", "", "0003"})
			equal(t, "answered", column(packets, isRequest, isNotification, "AT_IPMS_RES"), []string{"", "0003", "0003"})
			equal(t, "notified", column(packets, isRequest, isNotification, "AT_NOTIFICATION"), slices.Repeat([]string{"Success (32768)"}, 3))
			end := packets[len(packets)-3:]
			equal(t, "the end", []string{end[0]["Subtype"], end[1]["Subtype"], end[2]["Code"]}, []string{isNotification, isNotification, isSuccess})
		})
	})
}

// The rules see what a device indicated, so rules that single out each row of
// TS 24.302 table 8.2.1.1 show that all fourteen values arrive with their meaning.
func TestEveryIndicationValue(t *testing.T) {
	t.Parallel()
	labtest.Proves(t, labtest.Simulator, "24.302/8.2.1")
	const dsmip, nbm, mip = aka.DSMIPv6, aka.NBM, aka.MIPv4
	s := startServer(t)
	ask := func(rules string, want ...aka.Mode) {
		t.Helper()
		s.Rewrite("rules: {ipms: [" + rules + "]}")
		labtest.Must(t, s.Reload(labtest.Context(t)))
		device := akaPrime.device()
		for i, mode := range want {
			device.Forget()
			device.Indication = aka.Indication(i + 1)
			s.run(t, device).accepted(challenge, notification).wantMode(mode)
		}
	}
	followed := []aka.Mode{dsmip, nbm, mip, nbm, nbm, dsmip, nbm, mip, nbm, mip, dsmip, mip, dsmip, nbm}
	ask("", followed...)
	ask("{name: if it can, use: [dsmipv6, nbm]}", dsmip, nbm, nbm, dsmip, nbm, dsmip, dsmip, nbm, nbm, dsmip, dsmip, dsmip, dsmip, dsmip)
	ask("{name: if it can, use: [mipv4, nbm]}", nbm, nbm, mip, nbm, mip, nbm, nbm, mip, mip, mip, mip, mip, mip, mip)
	ask(`{name: without nbm, when: '"nbm" not in ue.modes', use: [dsmipv6, mipv4]}, {name: with, use: nbm}`,
		dsmip, nbm, mip, nbm, nbm, nbm, nbm, nbm, nbm, dsmip, dsmip, nbm, nbm, nbm)
	ask(`{name: indifferent, when: 'ue.prefers == ""', use: [dsmipv6, mipv4]}, {name: choosy, use: nbm}`,
		dsmip, nbm, mip, dsmip, mip, nbm, nbm, nbm, nbm, nbm, nbm, nbm, nbm, nbm)

	reserved := akaPrime.device()
	reserved.Indication = 15
	equal(t, "the mode for a reserved value", s.run(t, reserved).accepted(challenge, notification).verdict(), verdicts[nbm])
	equal(t, "AT_IPMS_RES for it", reserved.Mode(), 0)

	t.Run("tshark", func(t *testing.T) {
		labtest.Proves(t, labtest.Tshark, "24.302/8.2.1")
		packets := s.dissect(t, 5*len(followed)+1)
		indications, results := column(packets, isResponse, isChallenge, "AT_IPMS_IND"), column(packets, isRequest, isNotification, "AT_IPMS_RES")
		for i, mode := range followed {
			equal(t, "AT_IPMS_IND", indications[i], fmt.Sprintf("%04x", i+1))
			equal(t, "AT_IPMS_RES", results[i], map[aka.Mode]string{dsmip: "0001", nbm: "0002", mip: "0003"}[mode])
		}
	})
}

func TestDeviceIsToldTheModeThatTheAccessCanServe(t *testing.T) {
	t.Parallel()
	device := akaPrime.device()
	device.Indication = 6 // DSMIPv6 and NBM, with DSMIPv6 preferred
	startServer(t, "plugins: {radius: {nbm_only: true}}").run(t, device).accepted(challenge, notification).wantMode(aka.NBM)
}

func TestWithoutResultIndicationEveryDeviceIsSilent(t *testing.T) {
	t.Parallel()
	device := akaPrime.device()
	device.Indication = 1
	e := startServer(t, eapSettings("result_indication: false")).run(t, device).accepted(challenge)
	equal(t, "mode", e.verdict(), verdicts[aka.NBM])
}
