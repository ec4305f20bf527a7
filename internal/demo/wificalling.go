package demo

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/anchorgate/anchorgate/core"
	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

const (
	callAPN  = "ims"
	talkTime = 1200 * time.Millisecond
	// lateness is how long the last packets are waited for before they count as lost.
	lateness = 2 * time.Second
)

var farEnd = netip.MustParseAddrPort("203.0.113.10:5004")

// call is the wifi-calling story.
type call struct {
	*stage
	pgw, epdg *lab.Node
	roots     *x509.CertPool
	radio     *sgw.SGW
	network   *lab.Network
	up, down  *voice

	lte    *sgw.Session
	wifi   *swu.Tunnel
	hangUp func()
	stops  []stop
	// decided is the connection as the ePDG had it.
	decided core.Connection
}

// stop is what was seen on one access: the phone's addresses, and the PDN GW's connection.
type stop struct {
	name       string
	ipv4, ipv6 netip.Addr
	anchor     core.Connection
}

func wifiCalling(ctx context.Context, s *stage) error {
	c := &call{stage: s, up: newVoice(), down: newVoice()}
	if err := c.build(ctx); err != nil {
		return err
	}
	for _, scene := range []struct {
		title string
		play  func(context.Context) error
	}{
		{"The phone attaches over LTE and starts a call", c.attach},
		{"It hands over to Wi-Fi", c.moveToWiFi},
		{"It comes back to LTE", c.moveToLTE},
		{"It hangs up and detaches", c.detach},
	} {
		s.say("\n%s\n%s", scene.title, s.ladder.heading())
		err := scene.play(ctx)
		s.draw()
		if err != nil {
			return err
		}
	}
	return c.report()
}

func (c *call) build(ctx context.Context) (err error) {
	at := func(hosts ...lab.Host) (addresses []netip.Addr) {
		for _, host := range hosts {
			addresses = append(addresses, c.Address(host))
		}
		return addresses
	}
	c.ladder = ladder{{"Phone", at(lab.Phone)}, {"ePDG", at(lab.EPDG, lab.EPDGCore)}, {"PDN GW", at(lab.PGW)}, {"LTE", at(lab.SGW)}}
	if c.roots, err = c.WriteCredentials(); err != nil {
		return err
	}
	if c.pgw, err = c.startNode(ctx, "PDN GW", "pgw", lab.PGWConfig); err != nil {
		return err
	}
	if c.epdg, err = c.startNode(ctx, "ePDG", "epdg", lab.EPDGConfig); err != nil {
		return err
	}
	c.say("The phone, LTE (MME and Serving GW) and the far end of the call are simulated.")
	if c.radio, err = sgw.Listen(c.Address(lab.SGW)); err != nil {
		return err
	}
	c.atEnd(c.radio.Close)
	if c.network, err = c.OpenDataNetwork(c.up.heardOver("SGi")); err != nil {
		return err
	}
	c.atEnd(c.network.Close)
	return nil
}

func (c *call) attachOverLTE(ctx context.Context, handover bool) (err error) {
	c.lte, err = c.radio.Attach(ctx, sgw.Attach{
		Gateway: c.Address(lab.PGW), IMSI: lab.IMSI, APN: callAPN, IPv4: true, IPv6: true,
		Handover: handover, OnPacket: c.down.heardOver("LTE"),
	})
	return err
}

func (c *call) attach(ctx context.Context) error {
	if err := c.attachOverLTE(ctx, false); err != nil {
		return err
	}
	phone := netip.AddrPortFrom(c.lte.IPv4, farEnd.Port())
	c.up.sendBy(c.lte.Send)
	c.down.sendBy(c.network.Send)
	stopUp, stopDown := c.up.start(phone, farEnd), c.down.start(farEnd, phone)
	c.hangUp = func() { stopUp(); stopDown() }
	c.atEnd(func() error { c.hangUp(); return nil })
	return c.talk(ctx, "LTE", c.lte.IPv4, c.lte.IPv6)
}

func (c *call) moveToWiFi(ctx context.Context) (err error) {
	c.wifi, err = swu.Attach(ctx, swu.Config{
		Local: c.Address(lab.Phone), Gateway: c.Address(lab.EPDG), IKEPort: lab.IKEPort, RootCAs: c.roots,
		Peer: lab.SIM(lab.IMSI), APN: callAPN, IPv4: true, IPv6: true, Keep: swu.Addresses(c.lte.Addresses),
		OnPacket: c.down.heardOver("Wi-Fi"), KeyLog: &c.keys, Edit: c.ike.sent, Observe: c.ike.received,
	})
	if err != nil {
		return err
	}
	c.atEnd(func() error { c.wifi.Close(); return nil })
	c.up.sendBy(c.wifi.Send)
	if c.decided, err = onlyConnection(ctx, c.epdg); err != nil {
		return err
	}
	if err := await(ctx, "the release of the LTE bearer", c.lte.Done()); err != nil {
		return err
	}
	return c.talk(ctx, "Wi-Fi", c.wifi.IPv4, c.wifi.IPv6)
}

func (c *call) moveToLTE(ctx context.Context) error {
	if err := c.attachOverLTE(ctx, true); err != nil {
		return err
	}
	c.up.sendBy(c.lte.Send)
	if err := c.lte.Activate(ctx); err != nil {
		return err
	}
	if err := await(ctx, "the release of the Wi-Fi tunnel", c.wifi.Done()); err != nil {
		return err
	}
	return c.talk(ctx, "LTE", c.lte.IPv4, c.lte.IPv6)
}

// talk lets the call run on one access, and notes what it saw there.
func (c *call) talk(ctx context.Context, access string, ipv4, ipv6 netip.Addr) error {
	up, down := c.up.heard("SGi"), c.down.heard(access)
	if err := await(ctx, "the call", time.After(talkTime)); err != nil {
		return err
	}
	up, down = c.up.heard("SGi")-up, c.down.heard(access)-down
	c.draw()
	c.say("%s", c.ladder.note(fmt.Sprintf("(voice over %s: %d packets up, %d down)", access, up, down)))
	if up == 0 || down == 0 {
		return fmt.Errorf("the call is silent over %s", access)
	}
	anchor, err := onlyConnection(ctx, c.pgw)
	c.stops = append(c.stops, stop{name: access, ipv4: ipv4, ipv6: ipv6, anchor: anchor})
	return err
}

func (c *call) detach(ctx context.Context) error {
	c.hangUp()
	for end := time.Now().Add(lateness); c.up.tally().lost+c.down.tally().lost > 0 && time.Now().Before(end); {
		time.Sleep(voiceInterval)
	}
	if err := c.lte.Detach(ctx); err != nil {
		return err
	}
	// A plugin reports its own datagrams a moment after it sends them.
	return await(ctx, "the capture", time.After(5*voiceInterval))
}

func (c *call) report() error {
	var broken []error
	c.say("\nIPMS rule    %q chose %s", c.decided.IPMSRule, c.decided.Mode)
	c.say("PDN GW rule  %q chose %s\n", c.decided.PDNGWRule, c.decided.Gateway)

	c.say("%-7s %-12s %-20s %-12s %s", "Access", "IPv4", "IPv6", "Charging id", "PDN GW sees")
	first := c.stops[0]
	for _, s := range c.stops {
		prefix := netip.PrefixFrom(s.ipv6, 64).Masked().String()
		c.say("%-7s %-12s %-20s %-12d %s", s.name, s.ipv4, prefix, s.anchor.ChargingID, s.anchor.Access)
		if s.ipv4 != first.ipv4 || prefix != first.anchor.IPv6 || s.anchor.ChargingID != first.anchor.ChargingID {
			broken = append(broken, fmt.Errorf("the address or the charging id changed on %s", s.name))
		}
	}
	if c.decided.ChargingID != first.anchor.ChargingID {
		broken = append(broken, fmt.Errorf("the ePDG was given charging id %d", c.decided.ChargingID))
	}

	up, down := c.up.tally(), c.down.tally()
	c.say("\nUplink    %d packets sent, %d lost, %d doubled", up.sent, up.lost, up.doubled)
	c.say("Downlink  %d packets sent, %d lost, %d doubled\n", down.sent, down.lost, down.doubled)
	if up.lost+up.doubled+down.lost+down.doubled > 0 {
		broken = append(broken, errors.New("packets were lost or doubled"))
	}
	if len(broken) == 0 {
		c.say("The story held: same address, same charging id, no packet lost.")
	}
	return errors.Join(broken...)
}
