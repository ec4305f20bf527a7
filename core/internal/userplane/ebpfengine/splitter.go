package ebpfengine

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// splitter has the kernel split a GSO or GRO batch into its packets, for which a
// program has no helper. Offload cannot do it afterwards, since each GTP-U header has its own length.
//
// It is a macvlan device that takes no batches, on top of a TAP device whose egress
// gets the packets. Unlike a veth pair, both go when the TAP device's file is closed.
type splitter struct {
	fd int
	// The devices' indexes, which are 0 after an error.
	in, out int
}

func newSplitter() (splitter, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return splitter{}, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	s := splitter{fd: fd}
	if err := s.makeDevices(); err != nil {
		return splitter{}, errors.Join(fmt.Errorf("make a TAP and a macvlan device: %w", err), s.Close())
	}
	return s, nil
}

func (s *splitter) makeDevices() error {
	request, err := unix.NewIfreq("agsplit%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(s.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	out, err := netlink.LinkByName(request.Name())
	if err != nil {
		return err
	}
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.ParentIndex = request.Name()+"in", out.Attrs().Index
	// The size is for batches from a virtual NIC, which come without a count.
	attributes.GSOMaxSegs, attributes.GSOMaxSize = 1, 576
	in := &netlink.Macvlan{LinkAttrs: attributes, Mode: netlink.MACVLAN_MODE_PRIVATE}
	if err := netlink.LinkAdd(in); err != nil {
		return err
	}
	s.in, s.out = in.Index, out.Attrs().Index
	const noAddresses = 1 // IN6_ADDR_GEN_MODE_NONE.
	for _, device := range []netlink.Link{out, in} {
		_ = netlink.LinkSetIP6AddrGenMode(device, noAddresses) // It fails on a host without IPv6.
		if err := netlink.LinkSetUp(device); err != nil {
			return err
		}
	}
	return nil
}

func (s splitter) Close() error { return unix.Close(s.fd) }
