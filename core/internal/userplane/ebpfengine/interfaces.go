package ebpfengine

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// settleTime lets a run of changes to the interfaces end before they are listed.
const settleTime = 50 * time.Millisecond

// interfaces keeps a program at the ingress of every interface where a tunnel's
// packets may arrive. That need not be the one that has the port's address.
type interfaces struct {
	program  *ebpf.Program
	exempt   []int
	attached map[int]link.Link
}

// watchInterfaces attaches to the interfaces that there are, and later to those that appear.
func (k *kernel) watchInterfaces(exempt ...int) error {
	changes, err := subscribeToLinks()
	if err != nil {
		return fmt.Errorf("watch the interfaces: %w", err)
	}
	all := &interfaces{program: k.objects.FromTunnel, exempt: exempt, attached: map[int]link.Link{}}
	k.parts = append(k.parts, all)
	k.running.Go(func() {
		<-k.stop
		_ = changes.Close()
	})
	if err := all.update(); err != nil {
		return err
	}
	k.running.Go(func() {
		for awaitChanges(changes) {
			if err := k.inNamespace(all.update); err != nil {
				k.warn("an interface is left to the Go engine", err)
			}
		}
	})
	return nil
}

func subscribeToLinks() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// awaitChanges is false once the socket is closed. What a message says does not matter, so neither does losing one.
func awaitChanges(changes *os.File) bool {
	var message [1]byte
	_ = changes.SetReadDeadline(time.Time{})
	_, err := changes.Read(message[:])
	_ = changes.SetReadDeadline(time.Now().Add(settleTime))
	for err == nil || errors.Is(err, unix.ENOBUFS) {
		_, err = changes.Read(message[:])
	}
	return errors.Is(err, os.ErrDeadlineExceeded)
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
