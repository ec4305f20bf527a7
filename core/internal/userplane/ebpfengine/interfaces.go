package ebpfengine

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// interfaces keeps a program at the ingress of every interface where a tunnel's
// packets may arrive. That need not be the one that has the port's address.
type interfaces struct {
	program  *ebpf.Program
	exempt   []int
	attached map[int]link.Link
}

// watchInterfaces attaches to the interfaces that there are, and later to those that appear.
func (k *kernel) watchInterfaces(exempt ...int) error {
	all := &interfaces{program: k.objects.FromTunnel, exempt: exempt, attached: map[int]link.Link{}}
	k.parts = append(k.parts, all)
	return k.follow(unix.NETLINK_ROUTE, unix.RTMGRP_LINK, all.update)
}

func (all *interfaces) update() error {
	devices, err := netlink.LinkList()
	// An interrupted list means another change, and so another call.
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the interfaces: %w", err)
	}
	var failed error
	stale := all.attached
	all.attached = map[int]link.Link{}
	for _, device := range devices {
		// A member of a bridge or a bond hands its packets to that.
		d := device.Attrs()
		if d.EncapType != "ether" || d.MasterIndex != 0 || slices.Contains(all.exempt, d.Index) {
			continue
		}
		if attached, ok := stale[d.Index]; ok {
			all.attached[d.Index] = attached
			delete(stale, d.Index)
		} else if err := all.attach(d.Index); err != nil && !errors.Is(err, unix.ENODEV) {
			failed = fmt.Errorf("attach to %s: %w", d.Name, err)
		}
	}
	return errors.Join(failed, detach(stale))
}

func (all *interfaces) attach(ifindex int) error {
	attached, err := link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: all.program, Attach: ebpf.AttachTCXIngress})
	if err == nil {
		all.attached[ifindex] = attached
	}
	return err
}

func detach(links map[int]link.Link) (err error) {
	for _, attached := range links {
		err = errors.Join(err, attached.Close())
	}
	return err
}

func (all *interfaces) Close() error { return detach(all.attached) }
