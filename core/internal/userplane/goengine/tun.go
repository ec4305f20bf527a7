package goengine

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

// virtioHeaderLen is the room that the device needs in front of a packet, to describe its offloads.
const virtioHeaderLen = 10

// tunLink is SGi through the host's routing. The tun package splits what the
// kernel hands over in bulk, and coalesces the packets of a flow on the way in.
type tunLink struct {
	tun.Device
	in    [][]byte
	sizes []int

	sendMu sync.Mutex
	out    [][]byte
}

func openTUN(name string, prefixes []netip.Prefix) (link, error) {
	device, err := createTUN(name)
	if err == nil {
		if err = configureTUN(name, prefixes); err != nil {
			err = errors.Join(err, device.Close())
		}
	}
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("the TUN device %s needs root or CAP_NET_ADMIN: %w", name, err)
	case errors.Is(err, unix.EBUSY):
		return nil, fmt.Errorf("the TUN device %s is in use, perhaps by another node: %w", name, err)
	case err != nil:
		return nil, fmt.Errorf("the TUN device %s: %w", name, err)
	}
	n := device.BatchSize()
	return &tunLink{Device: device, in: make([][]byte, n), sizes: make([]int, n), out: make([][]byte, 0, queueLen)}, nil
}

// createTUN opens the device itself, because tun.CreateTUN would also watch its state.
func createTUN(name string) (tun.Device, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, fmt.Errorf("a name has at most %d bytes: %w", unix.IFNAMSIZ-1, err)
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	device, _, err := tun.CreateUnmonitoredTUNFromFD(fd)
	return device, err
}

// configureTUN brings the device up and routes the prefixes to it. The routes go when the device does.
func configureTUN(name string, prefixes []netip.Prefix) error {
	device, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	if err := errors.Join(netlink.LinkSetMTU(device, linkMTU), netlink.LinkSetUp(device)); err != nil {
		return err
	}
	for _, p := range prefixes {
		to := &net.IPNet{IP: p.Masked().Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
		err := netlink.RouteAdd(&netlink.Route{LinkIndex: device.Attrs().Index, Dst: to, Scope: netlink.SCOPE_LINK})
		switch {
		case errors.Is(err, unix.EEXIST):
			return fmt.Errorf("the host already has a route to %s", p)
		case errors.Is(err, unix.EACCES) && p.Addr().Is6():
			return fmt.Errorf("cannot route %s, since IPv6 is disabled on the host", p)
		case err != nil:
			return fmt.Errorf("route to %s: %w", p, err)
		}
	}
	return nil
}

func (t *tunLink) batchSize() int { return len(t.in) }

func (t *tunLink) receive(frames []frame) (int, error) {
	for i := range frames {
		t.in[i] = frames[i].buffer[:headroom+maxPacket]
	}
	n, err := t.Read(t.in, t.sizes, headroom)
	for i := range n {
		frames[i].start, frames[i].end = headroom, headroom+t.sizes[i]
		mendZeroChecksum(frames[i].bytes())
	}
	return n, err
}

// mendZeroChecksum makes up for the tun package. When it completes a UDP checksum
// that comes to zero it writes zero, not 0xffff, and an IPv6 host drops such a packet.
func mendZeroChecksum(b []byte) {
	if len(b) == 0 || b[0]>>4 != 6 {
		return
	}
	p, err := ippacket.Parse(b)
	if err != nil || p.Protocol != ippacket.UDP || p.IsFragment() || len(p.Payload) < ippacket.UDPHeaderLen {
		return
	}
	checksum := p.Payload[6:8]
	if checksum[0]|checksum[1] == 0 && ippacket.TransportChecksum(p.Source, p.Destination, ippacket.UDP, p.Payload) == 0 {
		checksum[0], checksum[1] = 0xff, 0xff
	}
}

func (t *tunLink) send(frames []frame) int {
	t.sendMu.Lock()
	defer t.sendMu.Unlock()
	t.out = t.out[:0]
	for i := range frames {
		// Coalescing fills a slice's capacity, which therefore must not exceed the longest packet.
		f := &frames[i]
		t.out = append(t.out, f.buffer[f.start-virtioHeaderLen:f.end:min(len(f.buffer), f.start+maxPacket)])
	}
	if _, err := t.Write(t.out, virtioHeaderLen); err != nil {
		return 1 // The package does not say how many.
	}
	return 0
}
