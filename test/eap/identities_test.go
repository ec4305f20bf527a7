package eap_test

import (
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// runWithPseudonym has the device give up its fast re-authentication identity first.
func (s *server) runWithPseudonym(t *testing.T, device *aka.Peer) *exchange {
	t.Helper()
	device.Identity()
	return s.run(t, device)
}

func TestEveryKindOfIdentityResolvesToThePermanentOne(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		labtest.Proves(t, labtest.Simulator, "24.302/6.4.3.1")
		s, presented := startServer(t), map[string]bool{}
		for _, realm := range []string{lab.Realm, "wlan.mnc001.mcc001.3gppnetwork.org"} {
			for _, visited := range []string{"", "nai.epc.mnc071.mcc610.3gppnetwork.org"} {
				device := m.device()
				device.Realm, device.VisitedRealm = realm, visited
				s.run(t, device).accepted(challenge)
				for _, c := range []struct {
					digit string
					*exchange
				}{
					{m.fast, s.run(t, device).accepted(fast)},
					{m.fast, s.run(t, device).accepted(fast)},
					{m.pseudonym, s.runWithPseudonym(t, device).accepted(challenge)},
					{m.pseudonym, s.runWithPseudonym(t, device).accepted(challenge)},
				} {
					undecorated := strings.TrimPrefix(c.identity, realm+"!")
					if !strings.HasPrefix(undecorated, c.digit) || strings.Contains(c.identity, lab.IMSI) || presented[c.identity] {
						t.Errorf("%s is not a new temporary identity that starts with %s", c.identity, c.digit)
					}
					presented[c.identity] = true
				}
			}
		}
	})
}

func TestFastIdentityServesOnce(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t), m.device()
		s.run(t, device).accepted(challenge)
		clone := *device
		s.run(t, device).accepted(fast)
		s.run(t, &clone).accepted(askFull, challenge)
	})
}

func TestFullVersusFast(t *testing.T) {
	t.Parallel()
	for settings, c := range map[string]struct{ first, second []round }{
		"identity_request: any":                  {[]round{askAny, challenge}, []round{askAny, fast}},
		"identity_request: full":                 {[]round{askFull, challenge}, []round{askFull, challenge}},
		"identity_request: permanent":            {[]round{askPermanent, challenge}, []round{askPermanent, challenge}},
		"fast_reauthentication: {offer: false}":  {[]round{challenge}, []round{challenge}},
		"fast_reauthentication: {accept: false}": {[]round{challenge}, []round{askFull, challenge}},
	} {
		t.Run(settings, func(t *testing.T) {
			t.Parallel()
			labtest.Proves(t, labtest.Simulator, "24.302/6.4.3.3")
			s := startServer(t, eapSettings(settings))
			for i, m := range []method{plainAKA, akaPrime} {
				device := m.device()
				device.IMSI = []string{lab.IMSI, lab.InternetOnlyIMSI}[i]
				s.run(t, device).accepted(c.first...)
				s.run(t, device).accepted(c.second...)
			}
		})
	}
}

func TestIdentityRoundsOnTheWire(t *testing.T) {
	t.Parallel()
	s, device := startServer(t, eapSettings("identity_request: any")), akaPrime.device()
	s.run(t, device).accepted(askAny, challenge)
	s.run(t, device).accepted(askAny, fast)
	s.Rewrite("node: {state: state/empty}") // which loses every temporary identity, and the SQN
	s.Restart()
	s.run(t, device).accepted(askAny, askFull, askPermanent, challenge, challenge)

	t.Run("tshark", func(t *testing.T) {
		labtest.Proves(t, labtest.Tshark, "24.302/6.4.3.1", "24.302/6.4.3.3")
		packets := s.dissect(t, 3)
		const asked = "0000"
		equal(t, "any", column(packets, isRequest, isIdentity, "AT_ANY_ID_REQ"), []string{asked, asked, asked, "", ""})
		equal(t, "full", column(packets, isRequest, isIdentity, "AT_FULLAUTH_ID_REQ"), []string{"", "", "", asked, ""})
		equal(t, "permanent", column(packets, isRequest, isIdentity, "AT_PERMANENT_ID_REQ"), []string{"", "", "", "", asked})
		var digits string
		for _, identity := range column(packets, isResponse, isIdentity, "AT_IDENTITY") {
			digits += identity[:1]
		}
		equal(t, "leading digits", digits, "68876")
		equal(t, "fast rounds", len(column(packets, isRequest, isFast, "AT_MAC")), 1)
		equal(t, "network name", column(packets, isRequest, isChallenge, "AT_KDF_INPUT")[0], "0004574c414e")
	})
}

func TestWithoutPseudonymsThePermanentIdentityIsUsed(t *testing.T) {
	t.Parallel()
	s, device := startServer(t, eapSettings("pseudonyms: false, fast_reauthentication: {limit: 1}")), plainAKA.device()
	first := s.run(t, device).accepted(challenge)
	s.run(t, device).accepted(fast)
	equal(t, "identity", s.run(t, device).accepted(challenge).identity, first.identity)
}

func TestMethodFollowsTheAccessAndTheNAI(t *testing.T) {
	t.Parallel()
	s := startServer(t, untrusted)
	s.run(t, plainAKA.device()).accepted(challenge)
	s.run(t, akaPrime.device()).rejected(pb.Cause_CAUSE_NOT_AUTHENTICATED, askAny)

	s = startServer(t, eapSettings("require_aka_prime: true"))
	s.run(t, akaPrime.device()).accepted(challenge)
	s.run(t, plainAKA.device()).rejected(pb.Cause_CAUSE_NOT_AUTHENTICATED, askAny)
}
