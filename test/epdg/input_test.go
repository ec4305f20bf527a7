package epdg_test

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/labtest"
	"github.com/anchorgate/anchorgate/internal/protocol/esp"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

// socket sends packets of a test's own making to one of the gateway's ports.
type socket struct {
	t      *testing.T
	conn   *net.UDPConn
	marker string
}

func (r *rig) socket(host lab.Host, port uint16) *socket {
	r.t.Helper()
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: r.Address(host).AsSlice()},
		net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.Address(lab.EPDG), port)))
	labtest.Must(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	if port == ike.NATPort {
		return &socket{r.t, conn, ike.Marker}
	}
	return &socket{r.t, conn, ""}
}

func (s *socket) send(packet []byte) {
	s.t.Helper()
	_, err := s.conn.Write(append([]byte(s.marker), packet...))
	labtest.Must(s.t, err)
}

// ask passes over responses to earlier packets.
func (s *socket) ask(packet []byte) *ike.Message {
	s.t.Helper()
	s.send(packet)
	labtest.Must(s.t, s.conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	for {
		buffer := make([]byte, 2048)
		n, err := s.conn.Read(buffer)
		labtest.Must(s.t, err)
		if received := buffer[len(s.marker):n]; bytes.Equal(received[:8], packet[:8]) {
			response, err := ike.Parse(received)
			labtest.Must(s.t, err)
			return response
		}
	}
}

func newInit() *ike.Message {
	_, share := ike.NewKeyExchange(ike.ECP256)
	return &ike.Message{
		Header: ike.Header{InitiatorSPI: ike.NewSPI(), Exchange: ike.SAInit, FromInitiator: true},
		Body:   ike.Body{Proposals: ike.Supported().Offer(ike.IKE, nil), KE: share, Nonce: ike.NewNonce()},
	}
}

func initWith(change func(*ike.Message)) []byte {
	request := newInit()
	change(request)
	return request.Marshal()
}

func TestBadPacketsOutsideAnSA(t *testing.T) {
	r := newRig(t, "")
	p := r.attach()
	hangUp := r.call(p)
	for _, port := range []uint16{lab.IKEPort, ike.NATPort} {
		s := r.socket(cafe, port)
		future := newInit().Marshal()
		future[17] = 0x30
		for _, c := range []struct {
			packet []byte
			want   ike.NotifyType
		}{
			{future, ike.InvalidMajorVersion},
			{initWith(func(m *ike.Message) { m.Exchange, m.ResponderSPI = ike.Informational, 7 }), ike.InvalidIKESPI},
			{initWith(func(m *ike.Message) { m.KE = nil }), ike.InvalidSyntax},
			{initWith(func(m *ike.Message) { m.Nonce = m.Nonce[:7] }), ike.InvalidSyntax},
			{initWith(func(m *ike.Message) { m.KE.Data[0] ^= 1 }), ike.InvalidSyntax},
			{initWith(func(m *ike.Message) { m.KE = &ike.KeyShare{Group: ike.Curve25519, Data: make([]byte, 32)} }), ike.InvalidSyntax},
			{initWith(func(m *ike.Message) { m.KE = &ike.KeyShare{Group: ike.MODP2048, Data: make([]byte, 256)} }), ike.InvalidSyntax},
			{initWith(func(m *ike.Message) { m.KE.Group = 999 }), ike.InvalidKEPayload},
			{initWith(func(m *ike.Message) { m.Unknown = []ike.Payload{{Type: 200, Critical: true}} }), ike.UnsupportedCriticalPayload},
		} {
			equal(t, "the refusal", s.ask(c.packet).Err(), error(c.want))
		}
		equal(t, "an unknown payload", s.ask(initWith(func(m *ike.Message) { m.Unknown = []ike.Payload{{Type: 200}} })).Err(), nil)

		before, whole := r.counter("malformed"), initWith(func(m *ike.Message) { m.Proposals = m.Proposals[:1] })
		for length := 1; length < len(whole); length += 7 {
			cut := slices.Clone(whole[:length])
			if length >= 28 {
				binary.BigEndian.PutUint32(cut[24:], uint32(length))
			}
			s.send(cut)
			before++
		}
		s.send(initWith(func(m *ike.Message) { m.Response = true }))
		s.send(initWith(func(m *ike.Message) { m.Vendors = [][]byte{make([]byte, 9000)} }))
		r.awaitCounter("malformed", before+1)
	}
	hangUp()
	r.carries(r.attach())
	equal(t, "restarts", r.epdg.Plugin("epdg").Restarts, 0)
}

func TestCopiesAndDamagedPacketsChangeNothing(t *testing.T) {
	r := newRig(t, "")
	var last atomic.Pointer[[]byte]
	p := r.attach(without(ike.MOBIKESupported), func(c *swu.Config) {
		c.Drop = func(_ ike.Header, packet []byte, sent bool) bool {
			if sent {
				last.Store(&packet)
			}
			return false
		}
	})
	old := *last.Load()
	p.inform(t, ike.Body{})
	newest := *last.Load()
	damaged := slices.Clone(newest)
	damaged[23]++ // the next message id

	elsewhere := r.socket(cafe, ike.NATPort)
	elsewhere.send(old)
	elsewhere.send(damaged)
	elsewhere.send(newest)
	r.awaitCounter("outside_window", 1)
	r.awaitCounter("integrity_failed", 1)
	r.awaitCounter("request_repeated", 1)

	r.carries(p)
	elsewhere.marker = ""
	for _, d := range r.Capture.Datagrams() {
		if d.From == p.State().Local && d.To.Port() == ike.NATPort && !esp.IsIKE(d.Payload) {
			elsewhere.send(d.Payload)
		}
	}
	r.carries(p) // so the copies did not arrive before these
	p.inform(t, ike.Body{})
	equal(t, "moves", r.counter("moved"), 0)
}

func TestBadRequestsInsideAnSA(t *testing.T) {
	r := newRig(t, "")
	p, neighbour := r.attach(), r.attach(apn("internet"))

	unknown := p.inform(t, ike.Body{Unknown: []ike.Payload{{Type: 200, Critical: true}}})
	equal(t, "a critical payload", unknown.Notifies, []ike.Notify{{Type: ike.UnsupportedCriticalPayload, Data: []byte{200}}})
	equal(t, "an unknown status", p.inform(t, ike.Body{Notifies: []ike.Notify{{Type: 60000}}}).Err(), nil)
	equal(t, "another tunnel's SPI", p.inform(t, deleting(neighbour.State().InboundSPI)).Err(), error(ike.InvalidSPI))
	r.carries(p)

	equal(t, "a nonce of one byte", p.inform(t, ike.Body{Nonce: []byte{1}}).Err(), error(ike.InvalidSyntax))
	r.awaitSessions(1)
	r.carries(neighbour)
}

func TestCookiesUnderLoadAndTheBoundOnHalfOpenSAs(t *testing.T) {
	r := newRig(t, "cookie_threshold: 2, half_open_per_address: 3, half_open_limit: 5")
	withCookie := func(s *socket) []byte {
		request := newInit()
		demand := s.ask(request.Marshal())
		equal(t, "a demand for a cookie keeps no state", []any{demand.Has(ike.Cookie), demand.ResponderSPI}, []any{true, uint64(0)})
		request.Notifies = demand.Notifies
		return request.Marshal()
	}
	first, second := r.socket(cafe, lab.IKEPort), r.socket(office, lab.IKEPort)
	opening := newInit().Marshal()
	equal(t, "a repeated request", first.ask(opening), first.ask(opening))
	equal(t, "a cookie below the threshold", first.ask(newInit().Marshal()).Has(ike.Cookie), false)

	stolen := withCookie(first)
	equal(t, "a cookie from another address", second.ask(stolen).Has(ike.Cookie), true)
	equal(t, "a cookie from its own", first.ask(stolen).KE != nil, true)
	first.send(withCookie(first))
	r.awaitCounter("half_open_limit", 1)

	p := r.attach(offering(ike.MODP1024, ike.ECP256))
	equal(t, "rounds for a cookie and a group", len(p.heard(isInit)), 3)
	second.ask(withCookie(second))
	second.ask(withCookie(second))
	second.send(withCookie(second))
	r.awaitCounter("half_open_limit", 2)
	r.carries(p)
}

func TestHalfOpenSAsExpire(t *testing.T) {
	r := newRig(t, "half_open_limit: 1, half_open_timeout: 200ms")
	s := r.socket(cafe, lab.IKEPort)
	for round := range uint64(2) {
		opened := s.ask(newInit().Marshal())
		r.awaitCounter("half_open_expired", round+1)
		late := ike.Message{Header: opened.Header}
		late.Exchange, late.ID, late.Response, late.FromInitiator = ike.Auth, 1, false, true
		labtest.Eventually(t, "the SA to be forgotten", func() bool {
			s.send(late.Marshal())
			return r.counter("unknown_ike_spi") > round
		})
	}
}
