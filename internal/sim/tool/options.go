package tool

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpv2"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
	"github.com/anchorgate/anchorgate/internal/sim/load"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

const (
	maxPhones   = 2_000_000
	maxInFlight = 30_000
	maxAccesses = 1000
	maxRate     = 1_000_000
	maxTime     = 24 * time.Hour
	minSize     = 64
	maxSize     = 1500
	// spareFiles is what the process needs beside its phones' sockets.
	spareFiles = 200
)

type options struct {
	// The script.
	count, inFlight int
	attachRate      float64
	accesses        []phone.Access
	stay, timeout   time.Duration

	// The traffic, which a packetRate of 0 leaves out.
	host       netip.Addr
	needsHost  bool
	packetRate float64
	size       int

	// The gateways.
	target, source netip.Addr
	epdg           netip.AddrPort
	authority      string

	// The phones.
	simFile, firstIMSI  string
	plmn, apn, versions string
	card                func(i int) phone.Card

	json, verbose, listPhones bool
}

func (o *options) inLab() bool              { return !o.target.IsValid() && !o.epdg.IsValid() }
func (o *options) uses(a phone.Access) bool { return slices.Contains(o.accesses, a) }

// usualAccesses goes wherever there is a gateway.
func (o *options) usualAccesses() []phone.Access {
	switch {
	case o.target.IsValid() == o.epdg.IsValid():
		return []phone.Access{phone.LTE, phone.WiFi, phone.LTE}
	case o.target.IsValid():
		return []phone.Access{phone.LTE}
	}
	return []phone.Access{phone.WiFi}
}

// complete checks the flags, and fills in what follows from them.
func (o *options) complete(given func(flag string) bool) error {
	for _, check := range []func(func(string) bool) error{o.checkNumbers, o.checkAccesses, o.chooseCards, o.chooseTraffic} {
		if err := check(given); err != nil {
			return err
		}
	}
	return o.checkFiles()
}

var apnSyntax = regexp.MustCompile(`^[A-Za-z0-9-]{1,62}(\.[A-Za-z0-9-]{1,62})*$`)

func (o *options) checkNumbers(func(string) bool) error {
	switch {
	case o.count < 1 || o.count > maxPhones:
		return fmt.Errorf("--count must be from 1 to %d", maxPhones)
	case o.inFlight < 1 || o.inFlight > maxInFlight:
		return fmt.Errorf("--in-flight must be from 1 to %d", maxInFlight)
	case !isRate(o.attachRate) || !isRate(o.packetRate) || o.needsHost && o.packetRate == 0:
		return fmt.Errorf("--rate must be from 0.01 to %d", maxRate)
	case o.timeout <= 0 || o.timeout > maxTime:
		return errors.New("--timeout must be above 0 and at most 24h")
	case o.stay < 0 || o.needsHost && o.stay == 0:
		return errors.New("the time on an access must be above 0")
	case o.stay.Seconds()*float64(len(o.accesses)) >= o.timeout.Seconds():
		return fmt.Errorf("the run would take longer than --timeout, which is %s", o.timeout)
	case gtpv2.ParsePLMN(o.plmn) == gtpv2.PLMN{}:
		return errors.New("--plmn must be MCC-MNC, such as 001-01")
	case len(o.apn) > 99 || !apnSyntax.MatchString(o.apn):
		return errors.New("--apn must be letters, digits, hyphens and dots, such as internet")
	case !slices.Contains([]string{"4", "6", "both"}, o.versions):
		return errors.New("--ip must be 4, 6 or both")
	}
	return nil
}

func isRate(rate float64) bool { return rate == 0 || rate >= 0.01 && rate <= maxRate }

func (o *options) checkAccesses(given func(string) bool) error {
	for i, access := range o.accesses {
		switch {
		case access != phone.LTE && access != phone.WiFi:
			return fmt.Errorf("there is no access %q; use %s or %s", access, phone.LTE, phone.WiFi)
		case i > 0 && access == o.accesses[i-1]:
			return fmt.Errorf("the phones cannot hand over from %s to %[1]s", access)
		case o.inLab():
		case access == phone.LTE && !o.target.IsValid():
			return errors.New("lte needs --target, the PDN GW's address")
		case access == phone.WiFi && !o.epdg.IsValid():
			return errors.New("wifi needs --epdg, the ePDG's address")
		}
	}
	for _, flag := range []string{"source", "ca", "host"} {
		if o.inLab() && given(flag) {
			return fmt.Errorf("--%s needs --target or --epdg; the lab has its own", flag)
		}
	}
	return nil
}

func (o *options) chooseCards(given func(string) bool) error {
	mcc, mnc := gtpv2.ParsePLMN(o.plmn).Codes()
	home := mcc + mnc
	if o.simFile == "" {
		return o.countFrom(cmp.Or(o.firstIMSI, fmt.Sprintf("%s%0*d", home, 15-len(home), 1)), home)
	}
	if given("imsi") {
		return errors.New("give either --sims or --imsi")
	}
	cards, err := phone.ReadCards(o.simFile, home)
	if err != nil {
		return err
	}
	if o.count > len(cards) && given("count") {
		return fmt.Errorf("--count is %d, but %s has only %d SIMs", o.count, o.simFile, len(cards))
	}
	o.count, o.card = min(o.count, len(cards)), func(i int) phone.Card { return cards[i] }
	return nil
}

// countFrom gives the phones IMSIs in a row, and the lab's keys.
func (o *options) countFrom(imsi, home string) error {
	first, _ := strconv.ParseUint(imsi, 10, 64)
	keys := phone.LabCard(0).Keys
	o.card = func(i int) phone.Card {
		return phone.Card{IMSI: fmt.Sprintf("%0*d", len(imsi), first+uint64(i)), Keys: keys}
	}
	if err := cmp.Or(phone.CheckIMSI(imsi, home), phone.CheckIMSI(o.card(o.count-1).IMSI, home)); err != nil {
		return fmt.Errorf("--imsi: %w", err)
	}
	return nil
}

func (o *options) chooseTraffic(given func(string) bool) error {
	if o.inLab() {
		o.host = labHost(o.versions != "4")
	}
	switch {
	case o.packetRate == 0:
	case !o.host.IsValid() && (o.needsHost || given("rate") || given("size")):
		return errors.New("traffic needs --host, an address behind the gateway that answers pings")
	case !o.host.IsValid():
		o.packetRate = 0
	case o.size < minSize || o.size > maxSize:
		return fmt.Errorf("--size must be from %d to %d", minSize, maxSize)
	case o.host.Is4() && o.versions == "6" || o.host.Is6() && o.versions == "4":
		return fmt.Errorf("the phones cannot reach --host %s with --ip %s", o.host, o.versions)
	case o.packetRate*o.stay.Seconds()*float64(len(o.accesses)) > load.MaxPackets:
		return fmt.Errorf("a run may send %d packets at most; lower --rate", load.MaxPackets)
	}
	return nil
}

// checkFiles sees that each phone on Wi-Fi can have its socket.
func (o *options) checkFiles() error {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	if o.uses(phone.WiFi) && uint64(o.count+spareFiles) > files.Cur {
		return fmt.Errorf("each phone on Wi-Fi needs a socket, and ulimit -n is %d; raise it or lower --count", files.Cur)
	}
	return nil
}

// address is a flag that names one host.
type address struct{ *netip.Addr }

func (address) Type() string { return "ADDRESS" }

func (a address) String() string {
	if !a.IsValid() {
		return ""
	}
	return a.Addr.String()
}

func (a address) Set(text string) error {
	parsed, err := netip.ParseAddr(text)
	if parsed = parsed.Unmap(); err != nil || !parsed.IsGlobalUnicast() && !parsed.IsLoopback() {
		return errors.New("it must be one host's IP address, such as 192.0.2.1")
	}
	*a.Addr = parsed
	return nil
}

// endpoint is an address with the port of IKE, which may be left out.
type endpoint struct{ *netip.AddrPort }

func (endpoint) Type() string { return "ADDRESS[:PORT]" }

func (e endpoint) String() string {
	if !e.IsValid() {
		return ""
	}
	return e.AddrPort.String()
}

func (e endpoint) Set(text string) error {
	var host netip.Addr
	port := uint16(ike.Port)
	if both, err := netip.ParseAddrPort(text); err == nil && both.Port() != 0 {
		text, port = both.Addr().String(), both.Port()
	}
	err := address{&host}.Set(text)
	*e.AddrPort = netip.AddrPortFrom(host, port)
	return err
}
