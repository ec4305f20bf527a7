package eap_test

import (
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/aka"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

func TestSQNOutOfStep(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t, eapSettings("fast_reauthentication: {offer: false}")), m.device()
		device.SQN = 1 << 40
		s.run(t, device).accepted(challenge, challenge)
		s.run(t, device).accepted(challenge)
		device.SQN = 0 // a new card with the same keys, far behind the network
		s.run(t, device).accepted(challenge, challenge)
	})
}

// The card refuses an SQN that it has seen, so a repeated one would show as a second challenge.
func TestSQNAndIdentitiesOutliveEveryProcess(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t), m.device()
		s.run(t, device).accepted(challenge)
		for _, end := range []func(){func() { s.Kill("eap") }, func() { s.Kill("subscribers") }, s.Restart} {
			end()
			s.run(t, device).accepted(fast)
			end()
			s.runWithPseudonym(t, device).accepted(challenge)
		}
	})
}

func TestExchangeThatLosesItsPluginEndsInFailure(t *testing.T) {
	t.Parallel()
	s, device := startServer(t), plainAKA.device()
	e := s.begin(t, device, device.Identity())
	e.step()
	s.Kill("eap")
	e.finish().rejected(pb.Cause_CAUSE_NOT_FOUND, challenge)
	s.run(t, device).accepted(challenge)
}

func TestRemovedSIMStaysOut(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t), m.device()
		s.run(t, device).accepted(challenge)
		s.lab.Put("subscribers.csv", "imsi,k,opc,apns\n")
		labtest.Must(t, s.Reload(labtest.Context(t)))

		e := s.run(t, device).rejected(pb.Cause_CAUSE_UNKNOWN_SUBSCRIBER, fast, notification)
		equal(t, "notification", e.notified(), aka.NotifyNotSubscribed)
		for range 2 { // with the pseudonym, and then the permanent identity
			s.run(t, device).rejected(pb.Cause_CAUSE_UNKNOWN_SUBSCRIBER, notification)
		}
	})
}

func TestBadListOnReloadLeavesTheOldOneInForce(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.lab.Put("subscribers.csv", "imsi,k,opc,apns\n1.01E+12,"+lab.K+","+lab.OPc+",ims\n")
	if err := s.Reload(labtest.Context(t)); err == nil || !strings.Contains(err.Error(), "subscribers.csv:2: imsi") {
		t.Errorf("the reload gives %v", err)
	}
	s.run(t, plainAKA.device()).accepted(challenge)
}

func TestWrongKeyAndDamagedResponseAreRejectedAndNoKeyIsLogged(t *testing.T) {
	withBothMethods(t, func(t *testing.T, m method) {
		s, device := startServer(t, "log: {level: debug}"), m.device()
		e := s.begin(t, device, device.Identity())
		e.step()
		const firstByteOfRES = 12
		e.response[firstByteOfRES]++
		e.finish().rejected(pb.Cause_CAUSE_NOT_AUTHENTICATED, challenge, notification)
		equal(t, "notification", e.notified(), aka.NotifyFailure)

		device.K[0]++
		s.run(t, device).rejected(pb.Cause_CAUSE_NOT_AUTHENTICATED, challenge)
		labtest.Eventually(t, "both to be counted and one logged", func() bool {
			return s.Plugin("eap").Counters["authentication_failed"] == 2 && strings.Contains(s.Log(), "authentication_failed")
		})
		if log := strings.ToLower(s.Log()); strings.Contains(log, lab.K) || strings.Contains(log, lab.OPc) {
			t.Error("the log holds a key")
		}
	})
}
