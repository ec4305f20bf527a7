package swu

import (
	"bytes"
	"errors"
	"net"
	"net/netip"

	"github.com/anchorgate/anchorgate/internal/protocol/esp"
	"github.com/anchorgate/anchorgate/internal/protocol/ike"
)

const (
	maxDatagram  = 10 << 10
	socketBuffer = 4 << 20
)

// link is the phone's sockets on one Wi-Fi network.
type link struct {
	config *Config
	udp    *net.UDPConn
	// raw is set where ESP goes without UDP.
	raw *net.IPConn
}

func openLink(config *Config, address netip.Addr) (*link, error) {
	var udp *net.UDPConn
	if err := config.Within(func() (err error) {
		udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0)))
		return err
	}); err != nil {
		return nil, err
	}
	_ = udp.SetReadBuffer(socketBuffer) // the kernel's default still works
	return &link{config: config, udp: udp}, nil
}

func (l *link) openRaw() (err error) {
	network, address := "ip6:50", l.local().Addr()
	if address.Is4() {
		network = "ip4:50"
	}
	l.raw, err = net.ListenIP(network, &net.IPAddr{IP: address.AsSlice()})
	return err
}

func (l *link) close() {
	if l != nil {
		_ = l.udp.Close()
		if l.raw != nil {
			_ = l.raw.Close()
		}
	}
}

func (l *link) local() netip.AddrPort { return l.udp.LocalAddr().(*net.UDPAddr).AddrPort() }

func (l *link) path(port uint16) ike.Path {
	return ike.Path{Local: l.local(), Remote: netip.AddrPortFrom(l.config.Gateway, port)}
}

// sendIKE treats an error as a loss.
func (l *link) sendIKE(port uint16, packets [][]byte) {
	for _, packet := range packets {
		if l.config.drops(packet, true) {
			continue
		}
		if port == l.config.NATPort {
			packet = append([]byte(ike.Marker), packet...)
		}
		_, _ = l.udp.WriteToUDPAddrPort(packet, netip.AddrPortFrom(l.config.Gateway, port))
	}
}

func (l *link) sendESP(packet []byte) (err error) {
	if l.raw != nil {
		_, err = l.raw.WriteToIP(packet, &net.IPAddr{IP: l.config.Gateway.AsSlice()})
	} else {
		_, err = l.udp.WriteToUDPAddrPort(packet, netip.AddrPortFrom(l.config.Gateway, l.config.NATPort))
	}
	return err
}

// receive gives the gateway's next datagram: an IKE packet of its own, or ESP in the buffer.
func (l *link) receive(buffer []byte) (packet []byte, isIKE bool, err error) {
	for {
		n, from, err := l.udp.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return nil, false, err
		}
		packet = buffer[:n]
		switch {
		case from.Addr().Unmap() != l.config.Gateway:
			continue
		case from.Port() == l.config.NATPort && !esp.IsIKE(packet):
			return packet, false, nil
		case from.Port() == l.config.NATPort:
			packet = packet[len(ike.Marker):]
		}
		if !l.config.drops(packet, false) {
			return bytes.Clone(packet), true, nil
		}
	}
}

func (l *link) serveUDP(onIKE func(*link, []byte), onESP func([]byte)) {
	for buffer := make([]byte, maxDatagram); ; {
		switch packet, isIKE, err := l.receive(buffer); {
		case errors.Is(err, net.ErrClosed):
			return
		case isIKE:
			onIKE(l, packet)
		case err == nil:
			onESP(packet)
		}
	}
}

func (l *link) serveRaw(onESP func([]byte)) {
	for buffer := make([]byte, maxDatagram); ; {
		n, _, err := l.raw.ReadFromIP(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		onESP(buffer[:n])
	}
}
