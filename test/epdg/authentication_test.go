package epdg_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"slices"
	"testing"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/eap"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

func wrongKey(c *swu.Config) { c.Peer.K[0] ^= 1 }

func TestPlainEAPAKARunsInsideIKEv2(t *testing.T) {
	labtest.Proves(t, labtest.Simulator, "24.302/6.5.2.3")
	r := newRig(t, "")
	r.attach(apn("internet"))
	// Neither that tunnel nor a connection over LTE spares the subscriber a new authentication.
	lte := r.onLTE(sgw.Attach{})
	r.refused(ike.AuthenticationFailed, wrongKey, keep(swu.Addresses(lte.Addresses)))
	// Authorisation comes second: the refusal follows EAP-Success and the gateway's AUTH.
	unsubscribed := r.refused(ike.NoAPNSubscription, sim(lab.InternetOnlyIMSI))
	equal(t, "refusals beside AUTH", len(unsubscribed.heard(isLastAuth)), 1)
	equal(t, "connections at the ePDG", len(r.epdg.Sessions()), 1)

	r.judge(func(t *testing.T, tshark *outside.Tshark) {
		rows := tshark.Fields(r.fromGateway()+" && isakmp.exchangetype == 35 && !(isakmp.frag.number < isakmp.frag.total)",
			"eap.code", "eap.type", "eap.aka.subtype", "isakmp.notify.msgtype")
		var got []string
		for _, row := range rows {
			got = append(got, row["eap.code"]+"/"+row["eap.type"]+"/"+row["eap.aka.subtype"]+" "+row["isakmp.notify.msgtype"])
		}
		const challenge, success, failure = "1/23/1 ", "3// ", "4// 24"
		equal(t, "the gateway's EAP and notifications", slices.Compact(got),
			[]string{challenge, success, "// 16396", challenge, failure, challenge, success, "// 9002"})
	}, "24.302/6.5.2.3")
}

func TestNoExtraEAPIdentityRound(t *testing.T) {
	r := newRig(t, "")
	card := lab.SIM(lab.IMSI)
	for range 2 { // with the permanent identity, and then with a temporary one
		p := r.attach(func(c *swu.Config) { c.Peer = card })
		first, err := eap.Parse(p.heard(isFirstAuth)[0].EAP)
		labtest.Must(t, err)
		equal(t, "the first EAP request", first.Type, eap.TypeAKA)
	}
}

func TestResynchronisationAndResultIndication(t *testing.T) {
	r := newRig(t, "")
	p := r.attach(func(c *swu.Config) { c.Peer.SQN, c.Peer.ResultIndication = 1<<30, true })
	equal(t, "two challenges, a notification and a success", len(p.heard(func(m *ike.Message) bool { return m.EAP != nil })), 4)
	r.carries(p)
}

func TestEachKindOfCertificate(t *testing.T) {
	r := newRig(t, "")
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	labtest.Must(t, err)
	onCurve := func(curve elliptic.Curve) crypto.Signer {
		key, err := ecdsa.GenerateKey(curve, rand.Reader)
		labtest.Must(t, err)
		return key
	}
	first := r.attach()
	for _, key := range []crypto.Signer{rsaKey, onCurve(elliptic.P256()), onCurve(elliptic.P384()), onCurve(elliptic.P521())} {
		r.Roots, err = r.WriteCertificate(key)
		labtest.Must(t, err)
		labtest.Must(t, r.epdg.Reload(labtest.Context(t)))
		r.attach(without(ike.SignatureHashAlgorithms))
		equal(t, "the method with RFC 7427", r.attach().heard(isFirstAuth)[0].Auth.Method, ike.MethodSignature)
	}
	r.carries(first)

	r.Put("epdg.key", "damaged")
	if r.epdg.Reload(labtest.Context(t)) == nil {
		t.Error("a damaged key was reloaded")
	}
	r.attach()

	r.judge(func(t *testing.T, tshark *outside.Tshark) {
		methods := column(tshark.Fields("isakmp.cert.encoding == 4", "isakmp.auth.method"), "isakmp.auth.method")
		equal(t, "the methods", methods, []string{"14", "1", "9", "10", "11"})
	})
}

func TestChoiceOfEAPOnlyAuthentication(t *testing.T) {
	r := newRig(t, "")
	askingForCertificate := editing(isFirstAuth, func(m *ike.Message) {
		m.CertRequests = []ike.Certificate{{Encoding: ike.EncodingX509, Data: make([]byte, 20)}}
	})
	signed := func(options ...option) bool {
		first := r.attach(options...).heard(isFirstAuth)[0]
		equal(t, "a certificate comes with AUTH", first.Certificates != nil, first.Auth != nil)
		return first.Auth != nil
	}
	equal(t, "auto", []bool{signed(), signed(eapOnly), signed(eapOnly, askingForCertificate)}, []bool{true, false, true})
	for setting, want := range map[string][]bool{"prefer": {true, false, false}, "never": {true, true, true}} {
		r.epdg.Rewrite(epdgSettings("eap_only: " + setting))
		r.epdg.Restart()
		equal(t, setting, []bool{signed(), signed(eapOnly), signed(eapOnly, askingForCertificate)}, want)
	}
}

func TestWithoutACertificateOnlyEAPOnlyWorks(t *testing.T) {
	r := newRig(t, "certificate: null, key: null")
	r.refused(ike.AuthenticationFailed)
	r.carries(r.attach(eapOnly))
}

func TestNoTunnelWithoutAuthentication(t *testing.T) {
	r := newRig(t, "")
	isEAP := func(m *ike.Message) bool { return m.EAP != nil }
	guess := &ike.Proof{Method: ike.MethodSharedKey, Data: make([]byte, 32)}
	for _, c := range []struct {
		phone  string
		reason ike.NotifyType
		option option
	}{
		{"has a wrong key", ike.AuthenticationFailed, wrongKey},
		{"is no subscriber", ike.UserUnknown, sim("001019999999999")},
		{"sends AUTH at once", ike.AuthenticationFailed, editing(isFirstAuth, func(m *ike.Message) { m.Auth = guess })},
		{"sends AUTH in place of EAP", ike.AuthenticationFailed, editing(isEAP, func(m *ike.Message) { m.EAP, m.Auth = nil, guess })},
		{"declares success itself", ike.AuthenticationFailed, editing(isEAP, func(m *ike.Message) { m.EAP = []byte{3, m.EAP[1], 0, 4} })},
		{"sends a wrong last AUTH", ike.AuthenticationFailed, editing(isLastAuth, func(m *ike.Message) { m.Auth.Data[0] ^= 1 })},
		{"sends an empty last AUTH", ike.AuthenticationFailed, editing(isLastAuth, func(m *ike.Message) { m.Auth.Data = nil })},
		{"sends no last AUTH", ike.AuthenticationFailed, editing(isLastAuth, func(m *ike.Message) { m.Auth = nil })},
		{"asks for a child first", ike.InvalidSyntax, editing(isLastAuth, func(m *ike.Message) { m.Exchange = ike.CreateChildSA })},
		{"has no IDi", ike.InvalidSyntax, editing(isFirstAuth, func(m *ike.Message) { m.IDi = nil })},
		{"has a binary IDi", ike.AuthenticationFailed, editing(isFirstAuth, func(m *ike.Message) { m.IDi.Data = []byte{0xff, 0xfe, 0} })},
	} {
		t.Log("a phone that", c.phone)
		r.refused(c.reason, c.option)
	}
	equal(t, "attaches", r.counter("attached"), 0)
	r.awaitEmpty()
	r.carries(r.attach())
}

func TestAPhoneThatDoesNotTrustTheGateway(t *testing.T) {
	r := newRig(t, "")
	if _, err := r.try(func(c *swu.Config) { c.RootCAs = x509.NewCertPool() }); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("a phone without our root got %v", err)
	}
	givingUp := editing(func(m *ike.Message) bool { return m.EAP != nil }, func(m *ike.Message) {
		m.Exchange, m.Body = ike.Informational, ike.Refuse(ike.AuthenticationFailed)
	})
	p, _ := r.try(givingUp)
	equal(t, "the answer to a phone that gives up", p.await(t, "an answer", func(m *ike.Message) bool { return m.ID == 2 }).Body, ike.Body{})
	equal(t, "refusals counted", r.counter("refused_by_phone"), 1)
}

func TestEachRefusalHasItsNotification(t *testing.T) {
	r := newLab(t)
	r.Put("subscribers.csv", "imsi,k,opc,apns\n"+lab.IMSI+","+lab.K+","+lab.OPc+",ims tiny absent\n")
	r.pgw = r.PGW("apns: {tiny: {pools: [10.99.0.0/30]}}")
	r.start("")
	elsewhere := []ike.Selector{ike.SelectorOf(pools["internet"])}
	r.refused(ike.NoAPNSubscription, apn("internet"))
	r.refused(ike.NoAPNSubscription, apn("i\xffms"))
	r.refused(ike.PDNConnectionRejection, apn("ims..*"))
	r.refused(ike.PDNConnectionRejection, apn("absent"))
	r.refused(ike.FailedCPRequired, editing(isFirstAuth, func(m *ike.Message) { m.Config = nil }))
	r.refused(ike.TSUnacceptable, editing(isFirstAuth, func(m *ike.Message) { m.TSr = nil }))
	r.refused(ike.TSUnacceptable, editing(isFirstAuth, func(m *ike.Message) { m.TSi = elsewhere }))
	r.refused(ike.NoProposalChosen, editing(isFirstAuth, func(m *ike.Message) { m.Proposals = nil }))
	r.awaitEmpty()

	var err error
	for tries := 0; err == nil && tries < 5; tries++ {
		_, err = r.try(apn("tiny"))
	}
	r.refused(ike.InternalAddressFailure, apn("tiny"))

	r.epdg.Rewrite("rules: {pdn_gw: [{name: nobody, when: 'false', use: home}]}", "gateways: {home: {address: NET.200}}")
	r.epdg.Restart()
	r.refused(ike.NetworkFailure)
}
