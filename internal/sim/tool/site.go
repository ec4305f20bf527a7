package tool

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
	"github.com/anchorgate/anchorgate/internal/sim/sgw"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/settings"
)

// site is the gateways that a run uses, and the simulated network in front of them.
type site struct {
	phone.Network
	// name tells the user where that is.
	name    string
	closers []func() error
}

func (s *site) atEnd(closer func() error) { s.closers = append(s.closers, closer) }

func (s *site) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// reach sets the site up for the user's own gateways.
func (s *site) reach(o *options) error {
	var names []string
	if o.uses(phone.LTE) {
		names = append(names, "PDN GW "+o.target.String())
		source, err := sourceTowards(o.target, o.source)
		if err != nil {
			return err
		}
		if err := s.listenLTE(source, o.target); err != nil {
			return fmt.Errorf("%w; --source must be an address of this host whose GTP ports are free", err)
		}
	}
	if o.uses(phone.WiFi) {
		names = append(names, "ePDG "+o.epdg.Addr().String())
		source, err := sourceTowards(o.epdg.Addr(), o.source)
		if err != nil {
			return err
		}
		s.WiFi = swu.Config{Local: source, Gateway: o.epdg.Addr(), IKEPort: o.epdg.Port()}
		if s.WiFi.RootCAs, err = readAuthority(o.authority); err != nil {
			return err
		}
	}
	s.name = strings.Join(names, " and ")
	return nil
}

// sourceTowards checks the wanted address, or has the kernel choose one. It sends nothing.
func sourceTowards(gateway, wanted netip.Addr) (netip.Addr, error) {
	var local *net.UDPAddr
	if wanted.IsValid() {
		local = &net.UDPAddr{IP: wanted.AsSlice()}
	}
	conn, err := net.DialUDP("udp", local, &net.UDPAddr{IP: gateway.AsSlice(), Port: gtpv2.Port})
	if err != nil {
		return wanted, fmt.Errorf("cannot reach %s; check it and --source: %w", gateway, errors.Unwrap(err))
	}
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.Close()
}

func readAuthority(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	text, err := settings.ReadText(file, 1<<20)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM([]byte(text)) {
		err = fmt.Errorf("%s has no certificate in PEM", file)
	}
	return roots, err
}

func (s *site) listenLTE(source, pgw netip.Addr) (err error) {
	s.PGW = pgw
	if s.Radio, err = sgw.Listen(source); err == nil {
		s.atEnd(s.Radio.Close)
	}
	return err
}

// The lab's data network answers pings itself, so no packet for these addresses leaves it.
func labHost(ipv6 bool) netip.Addr {
	if ipv6 {
		return netip.MustParseAddr("2001:db8:80::80")
	}
	return netip.MustParseAddr("203.0.113.80")
}

// The changes to the lab's configs: the user's network, the same engine with or without root, and pools for the most phones.
const (
	labHome  = `{node: {plmn: %q}, userplane: {engine: go}}`
	labPools = `apns: {internet: {pools: [100.64.0.0/10, "3fff::/32"]}}`
)

// build starts a lab, with an ePDG if the run needs one.
func (s *site) build(ctx context.Context, o *options, plugins []sdk.Definition, log io.Writer) error {
	s.name = "a lab on loopback"
	dir, err := os.MkdirTemp("", "anchorgate-lab")
	if err != nil {
		return err
	}
	s.atEnd(func() error { return os.RemoveAll(dir) })
	l, err := lab.New(dir, plugins)
	if err != nil {
		return err
	}
	s.atEnd(l.Close)
	l.Capture = nil

	start := func(name string, layers ...string) error {
		file, err := l.WriteConfig(name, append(layers, fmt.Sprintf(labHome, o.plmn))...)
		if err != nil {
			return err
		}
		node, err := l.Start(ctx, file, log)
		if err != nil {
			return fmt.Errorf("starting the lab's %s: %w", name, err)
		}
		s.atEnd(node.Stop)
		return nil
	}
	if err := errors.Join(start("pgw", lab.PGWConfig, labPools), s.answerPings(l), s.listenLTE(l.Address(lab.SGW), l.Address(lab.PGW))); err != nil {
		return err
	}
	if !o.uses(phone.WiFi) {
		return nil
	}
	s.WiFi = swu.Config{Local: l.Address(lab.Phone), Gateway: l.Address(lab.EPDG), IKEPort: lab.IKEPort}
	if s.WiFi.RootCAs, err = l.WriteCredentials(); err != nil {
		return err
	}
	if _, err := l.Write("subscribers.csv", phone.List(o.count, o.card)); err != nil {
		return err
	}
	return start("epdg", lab.EPDGConfig)
}

func (s *site) answerPings(l *lab.Lab) error {
	var opened atomic.Pointer[lab.Network]
	network, err := l.OpenDataNetwork(func(packet []byte) {
		if reply, network := phone.AnswerEcho(packet), opened.Load(); reply != nil && network != nil {
			_ = network.Send(reply) // it shows as lost
		}
	})
	if err == nil {
		opened.Store(network)
		s.atEnd(network.Close)
	}
	return err
}
