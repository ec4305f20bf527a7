package goengine

import (
	"errors"
	"net/netip"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

func openSGi(sgi *userplane.SGi) (link, error) {
	if sgi.Device != "" {
		return openTUN(sgi.Device, sgi.Prefixes)
	}
	if sgi.Listen.Port() == 0 || sgi.Peer.Port() == 0 || sgi.Listen.Addr().Is4() != sgi.Peer.Addr().Is4() {
		return nil, errors.New("it needs a device, or UDP addresses with ports, of one IP version, to listen on and to send to")
	}
	s, err := listen(userplane.Port{Address: sgi.Listen})
	if err != nil {
		return nil, err
	}
	return &udpSGi{s, sgi.Peer}, nil
}

// udpSGi exchanges IP packets with one peer, one in each datagram.
type udpSGi struct {
	*socket
	peer netip.AddrPort
}

func (u *udpSGi) receive(frames []frame) (int, error) {
	n, err := u.socket.receive(frames)
	for i := range frames[:n] {
		if f := &frames[i]; f.peer != u.peer {
			f.end = f.start // Emptied, it is dropped and counted as malformed.
		}
	}
	return n, err
}

func (u *udpSGi) send(frames []frame) int {
	for i := range frames {
		frames[i].peer = u.peer
	}
	return u.socket.send(frames)
}
