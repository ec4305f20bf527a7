package goengine

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

const (
	socketBatch  = 64
	socketBuffer = 4 << 20
)

// socket is a UDP or raw IP socket that moves packets in batches.
type socket struct {
	net.PacketConn
	raw   syscall.RawConn
	local netip.AddrPort
	// capture may be nil.
	capture func(from, to netip.AddrPort, payload []byte)
	in      *messages

	sendMu sync.Mutex
	out    *messages
}

func openPort(p userplane.Port, capture func(from, to netip.AddrPort, payload []byte)) (*socket, error) {
	s, err := listen(p)
	switch {
	case !p.Encapsulation.InUDP() && errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("a tunnel without UDP needs root or CAP_NET_RAW: %w", err)
	case err != nil:
		return nil, err
	case p.Encapsulation.InUDP():
		s.capture = capture
	}
	return s, nil
}

// ipProtocol is what an encapsulation's outer IP header names.
func ipProtocol(e userplane.Encapsulation) uint8 {
	switch e {
	case userplane.ESP:
		return ippacket.ESP
	case userplane.GRE:
		return ippacket.GRE
	}
	return ippacket.UDP
}

// listen opens a UDP socket, or for port 0 a raw one.
func listen(p userplane.Port) (*socket, error) {
	local, version := p.Address, 6
	if local.Addr().Is4() {
		version = 4
	}
	kind, address := fmt.Sprintf("udp%d", version), local.String()
	if local.Port() == 0 {
		kind, address = fmt.Sprintf("ip%d:%d", version, ipProtocol(p.Encapsulation)), local.Addr().String()
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var tuneErr error
		err := raw.Control(func(fd uintptr) { tuneErr = tune(int(fd), version) })
		return errors.Join(err, tuneErr)
	}}
	conn, err := config.ListenPacket(context.Background(), kind, address)
	if err != nil {
		return nil, err
	}
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &socket{PacketConn: conn, raw: raw, local: local, in: newMessages(socketBatch), out: newMessages(queueLen)}, nil
}

func tune(fd, version int) error {
	// With privilege the buffers may exceed the system's limit; without, they grow up to it.
	for forced, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, socketBuffer)
		}
	}
	if version == 6 {
		return nil
	}
	// Routers on the way may fragment the outer packet too, so nothing depends on ICMP.
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
}

func (s *socket) batchSize() int { return socketBatch }

func (s *socket) receive(frames []frame) (int, error) {
	n, err := s.in.receive(s.raw, frames)
	for i := range frames[:n] {
		f := &frames[i]
		if s.local.Port() == 0 && s.local.Addr().Is4() {
			f.start += 4 * int(f.buffer[f.start]&0x0f) // A raw IPv4 socket leaves the header on.
		}
		if s.capture != nil {
			s.capture(f.peer, s.local, f.bytes())
		}
	}
	return n, err
}

func (s *socket) send(frames []frame) int {
	lost, _ := s.sendFrames(frames)
	return lost
}

func (s *socket) sendFrames(frames []frame) (lost int, err error) {
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	for i := 0; s.capture != nil && i < len(frames); i++ {
		s.capture(s.local, frames[i].peer, frames[i].bytes())
	}
	return s.out.send(s.raw, frames)
}

func (s *socket) sendControl(to netip.AddrPort, payload []byte) error {
	to = netip.AddrPortFrom(to.Addr().Unmap(), to.Port())
	if s.local.Port() == 0 || !to.IsValid() || to.Addr().Is4() != s.local.Addr().Is4() {
		return fmt.Errorf("cannot send UDP from %s to %s", s.local, to)
	}
	if _, err := s.sendFrames([]frame{{buffer: payload, end: len(payload), peer: to}}); err != nil {
		return fmt.Errorf("send from %s to %s: %w", s.local, to, err)
	}
	return nil
}
