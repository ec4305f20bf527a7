package eap_test

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
)

// handset is eapol_test, which is both a phone and an access point. It has no card of its own.
type handset struct {
	methods, identity string
	card              milenage.Card
	// settings are further lines of its network block, and options further arguments.
	settings string
	options  []string
}

func (m method) handset() *handset {
	sim := lab.SIM(lab.IMSI)
	card := milenage.Card{Keys: milenage.Keys{K: sim.K, OPc: sim.OPc}}
	return &handset{methods: m.name, identity: m.permanent + lab.IMSI + "@" + lab.Realm, card: card}
}

// session is what one run of eapol_test left behind.
type session struct {
	t   *testing.T
	err error
	// config is as it saved it, and answers are the card's: "AUTH", "AUTS" or "FAIL".
	log, config string
	answers     []string
}

func (h *handset) run(t *testing.T, s *server) session {
	t.Helper()
	folder, err := os.MkdirTemp("", "eapol") // t.TempDir can be too long for a socket's name
	labtest.Must(t, err)
	defer func() { labtest.Must(t, os.RemoveAll(folder)) }()
	config := filepath.Join(folder, "handset.conf")
	labtest.Must(t, os.WriteFile(config, fmt.Appendf(nil,
		"ctrl_interface=%s\nexternal_sim=1\nnetwork={\nkey_mgmt=IEEE8021X\neap=%s\nidentity=%q\n%s\n}\n",
		folder, h.methods, h.identity, h.settings), 0o600))

	// With -W it waits for the card to attach, and with -S it saves its pseudonym.
	arguments := append([]string{"-W", "-S", "-c", config, "-a", s.address.Addr().String(), "-s", radiusSecret}, h.options...)
	command := exec.CommandContext(labtest.Context(t), "eapol_test", arguments...)
	var log strings.Builder
	command.Stdout, command.Stderr = &log, &log
	labtest.Must(t, command.Start())

	control := attach(t, folder)
	answers := make(chan []string, 1)
	go func() { answers <- h.serveCard(control) }()
	err = command.Wait()
	labtest.Must(t, control.Close())
	saved, readErr := os.ReadFile(config)
	labtest.Must(t, readErr)
	return session{t: t, err: err, log: log.String(), config: string(saved), answers: <-answers}
}

func attach(t *testing.T, folder string) *net.UnixConn {
	t.Helper()
	card, program := &net.UnixAddr{Name: filepath.Join(folder, "card")}, &net.UnixAddr{Name: filepath.Join(folder, "test")}
	var control *net.UnixConn
	labtest.Eventually(t, "eapol_test to listen", func() bool {
		_ = os.Remove(card.Name) // left by an attempt that came too early
		var err error
		control, err = net.DialUnix("unixgram", card, program)
		return err == nil
	})
	_, err := control.Write([]byte("ATTACH"))
	labtest.Must(t, err)
	return control
}

var cardRequest = regexp.MustCompile(`CTRL-REQ-SIM-(\d+):UMTS-AUTH:([[:xdigit:]]{32}):([[:xdigit:]]{32})`)

// serveCard answers until the socket is closed.
func (h *handset) serveCard(control net.Conn) (answers []string) {
	event := make([]byte, 4096)
	for {
		n, err := control.Read(event)
		if err != nil {
			return answers
		}
		if request := cardRequest.FindStringSubmatch(string(event[:n])); request != nil {
			answer := h.askCard(request[2], request[3])
			answers = append(answers, answer[:4])
			_, _ = fmt.Fprintf(control, "CTRL-RSP-SIM-%s:UMTS-%s", request[1], answer) // if this fails, so does the run
		}
	}
}

func (h *handset) askCard(randText, autnText string) string {
	rand, _ := hex.DecodeString(randText)
	autn, _ := hex.DecodeString(autnText)
	result, err := h.card.Answer([16]byte(rand), [16]byte(autn))
	if stale, is := errors.AsType[*milenage.StaleError](err); is {
		return fmt.Sprintf("AUTS:%x", stale.AUTS)
	}
	if err != nil {
		return "FAIL"
	}
	return fmt.Sprintf("AUTH:%x:%x:%x", result.IK, result.CK, result.RES)
}

// succeeded checks that eapol_test got the server's keys this many times, and what the card answered.
func (s session) succeeded(times int, answers ...string) session {
	s.t.Helper()
	if s.err != nil || !strings.Contains(s.log, fmt.Sprintf("MPPE keys OK: %d  mismatch: 0", times)) {
		s.t.Fatalf("eapol_test: %v\n%s", s.err, s.log)
	}
	equal(s.t, "the card's answers", s.answers, answers)
	return s
}

func (s session) failed(answers ...string) session {
	s.t.Helper()
	if s.err == nil || !strings.Contains(s.log, "EAP: Received EAP-Failure") {
		s.t.Fatalf("want EAP-Failure; eapol_test: %v\n%s", s.err, s.log)
	}
	equal(s.t, "the card's answers", s.answers, answers)
	return s
}

func (s session) logged(times int, text string) session {
	s.t.Helper()
	if got := strings.Count(s.log, text); got != times {
		s.t.Errorf("eapol_test logged %q %d times, want %d:\n%s", text, got, times, s.log)
	}
	return s
}

const (
	logIdentityRound = "EAP-AKA: subtype Identity"
	logFastRound     = "EAP-AKA: subtype Reauthentication"
	logSuccessNotice = "EAP-AKA: Successful authentication notification"
)

func withEapolTest(t *testing.T, test func(*testing.T, method)) {
	t.Helper()
	outside.Needs(t, "eapol_test")
	withBothMethods(t, test)
}

func TestEapolFullAuthenticationAndResynchronisation(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		s, h := startServer(t), m.handset()
		h.run(t, s).succeeded(1, "AUTH").logged(0, logIdentityRound).logged(0, logSuccessNotice)
		h.card.SQN = 1 << 40
		h.run(t, s).succeeded(1, "AUTS", "AUTH")
		h.run(t, s).succeeded(1, "AUTH")
	})
}

func TestEapolRefusals(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		s, h := startServer(t), m.handset()
		h.card.K[0]++
		h.run(t, s).failed("FAIL")
		h.identity = m.permanent + "001019999999999@" + lab.Realm
		h.run(t, s).failed().logged(1, "General failure notification (before authentication)")
	})
}

func TestEapolResultIndication(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		h := m.handset()
		h.settings, h.options = `phase1="result_ind=1"`, []string{"-r", "1"}
		h.run(t, startServer(t)).succeeded(2, "AUTH").logged(1, logFastRound).logged(2, logSuccessNotice)
	})
}

func TestEapolIdentities(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		labtest.Proves(t, labtest.EapolTest, "24.302/6.4.3.1")
		s, h := startServer(t), m.handset()
		h.identity = lab.Realm + "!" + m.permanent + lab.IMSI + "@nai.epc.mnc071.mcc610.3gppnetwork.org"
		h.run(t, s).succeeded(1, "AUTH")

		h.identity, h.options = m.permanent+lab.IMSI+"@wlan.mnc001.mcc001.3gppnetwork.org", []string{"-r", "2"}
		first := h.run(t, s).succeeded(3, "AUTH").logged(2, logFastRound)

		h.settings, h.options = regexp.MustCompile(`anonymous_identity="`+m.pseudonym+`.*"`).FindString(first.config), nil
		if h.settings == "" {
			t.Fatalf("eapol_test saved no pseudonym:\n%s", first.config)
		}
		s.Kill("eap")
		h.run(t, s).succeeded(1, "AUTH").logged(0, logIdentityRound).logged(1, "Value: '"+lab.IMSI+"@"+lab.Realm+"'")

		h.settings = `anonymous_identity="` + m.pseudonym + `unknown@` + lab.Realm + `"`
		h.run(t, s).succeeded(1, "AUTH").logged(1, "AT_PERMANENT_ID_REQ")
	})
}

func TestEapolFullVersusFast(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		labtest.Proves(t, labtest.EapolTest, "24.302/6.4.3.3")
		twice := func(settings string) session {
			h := m.handset()
			h.options = []string{"-r", "1"}
			return h.run(t, startServer(t, eapSettings(settings)))
		}
		twice("identity_request: any").succeeded(2, "AUTH").logged(2, "AT_ANY_ID_REQ").logged(1, logFastRound)
		twice("identity_request: full").succeeded(2, "AUTH", "AUTH").logged(2, "AT_FULLAUTH_ID_REQ")
		twice("identity_request: permanent").succeeded(2, "AUTH", "AUTH").logged(2, "AT_PERMANENT_ID_REQ")
		twice("fast_reauthentication: {offer: false}").succeeded(2, "AUTH", "AUTH").logged(0, "AT_NEXT_REAUTH_ID")
		twice("fast_reauthentication: {accept: false}").succeeded(2, "AUTH", "AUTH").logged(1, "AT_FULLAUTH_ID_REQ")
	})
}

func TestEapolWithBothMethodsHeedsTheBiddingBit(t *testing.T) {
	outside.Needs(t, "eapol_test")
	t.Parallel()
	h := plainAKA.handset()
	h.methods = "AKA AKA'"
	h.run(t, startServer(t)).succeeded(1, "AUTH")
	// After an identity round the choice of plain AKA may have been forged, which matters only where AKA' is to be had.
	asking := eapSettings("identity_request: any")
	h.run(t, startServer(t, asking)).failed().logged(1, "Bidding down from AKA' to AKA detected")
	h.card.SQN = 0
	h.run(t, startServer(t, asking, untrusted)).succeeded(1, "AUTH")
}

func TestEapolAnonymousHandsetNegotiatesItsMethod(t *testing.T) {
	withEapolTest(t, func(t *testing.T, m method) {
		h := m.handset()
		h.settings = `anonymous_identity="anonymous@` + lab.Realm + `"`
		h.run(t, startServer(t)).succeeded(1, "AUTH")
	})
}
