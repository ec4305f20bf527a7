package epdg_test

import (
	"testing"

	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

func TestAKilledPluginGoesOn(t *testing.T) {
	r := newRig(t, "")
	p, untouched := r.attach(), r.attach(apn("internet"))
	hangUp := r.call(p)
	labtest.Must(t, p.RekeyIKE(labtest.Context(t)))
	labtest.Must(t, p.Move(labtest.Context(t), r.Address(cafe)))

	r.epdg.Kill("epdg")
	equal(t, "tunnels restored", r.counter("restored"), 2)
	labtest.Must(t, p.RekeyChild(labtest.Context(t)))
	labtest.Must(t, p.RekeyIKE(labtest.Context(t)))
	hangUp()

	r.epdg.Restart()
	r.carries(p)
	r.carries(untouched)
	labtest.Must(t, untouched.Detach(labtest.Context(t)))
	lte := r.onLTE(sgw.Attach{Handover: true, Addresses: sgw.Addresses(p.Addresses)})
	labtest.Must(t, lte.Activate(labtest.Context(t)))
	p.awaitEnd(t, swu.ErrReleased)
	r.epdg.AwaitEmpty()
}

func TestAKilledPluginRepeatsItsLastResponse(t *testing.T) {
	r := newRig(t, "")
	var deaf fault
	p := r.attach(deaf.losing(func(header ike.Header, sent bool) bool { return !sent && header.Exchange == ike.CreateChildSA }))
	hangUp := r.call(p)
	deaf.on.Store(true)
	rekeyed := make(chan error, 1)
	go func() { rekeyed <- p.RekeyChild(labtest.Context(t)) }()
	deaf.awaitLoss(t)

	r.epdg.Kill("epdg")
	deaf.on.Store(false)
	labtest.Must(t, <-rekeyed)
	hangUp()
	equal(t, "rekeys that the new process ran", r.counter("rekeyed"), 0)
}

func TestAKilledPluginFinishesItsOwnRekey(t *testing.T) {
	for setting, protocol := range map[string]ike.Protocol{"rekey_child": ike.ESP, "rekey_ike": ike.IKE} {
		t.Run(setting, func(t *testing.T) {
			r := newRig(t, setting+": 500ms")
			var mute fault
			p := r.attach(childGroups(ike.ECP256), mute.losing(func(header ike.Header, sent bool) bool {
				return sent && header.Response && header.Exchange == ike.CreateChildSA
			}))
			hangUp := r.call(p)
			p.await(t, "a first rekey", isDeletion)
			mute.on.Store(true)
			mute.awaitLoss(t)
			r.epdg.Kill("epdg")
			mute.on.Store(false)
			before := len(p.heard(isRekeyOf(protocol)))
			labtest.Eventually(t, "the rekey after that", func() bool { return len(p.heard(isRekeyOf(protocol))) > before })
			hangUp()
		})
	}
}

func TestAPluginKilledBeforeItsLastResponseArrivesCompletesTheHandover(t *testing.T) {
	r := newRig(t, "handover_delay: 2s")
	lte := r.onLTE(sgw.Attach{})
	var deaf fault
	var p *phone
	attached := make(chan error, 1)
	go func() {
		var err error
		p, err = r.try(keep(swu.Addresses(lte.Addresses)), deaf.losing(gatewayResponses),
			editing(isLastAuth, func(*ike.Message) { deaf.on.Store(true) }))
		attached <- err
	}()
	r.awaitCounter("attached", 1)
	r.epdg.Kill("epdg")
	deaf.on.Store(false)
	labtest.Must(t, <-attached)

	equal(t, "the addresses", p.Addresses, swu.Addresses(lte.Addresses))
	r.carries(p)
}
