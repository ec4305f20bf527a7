package ebpfengine

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// xfrmPolicyGroup is XFRMGRP_POLICY.
const xfrmPolicyGroup = 8

var errIPsec = errors.New("the host has IPsec policies, which the programs would bypass")

func hostHasIPsec() bool {
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_ALL) // Without XFRM in the kernel this fails, and there are none.
	return slices.ContainsFunc(policies, func(p netlink.XfrmPolicy) bool { return len(p.Tmpls) > 0 })
}

// watchIPsec leaves all packets to the Go engine for as long as the host has policies.
func (k *kernel) watchIPsec() error {
	err := k.follow(unix.NETLINK_XFRM, xfrmPolicyGroup, func() error {
		has := hostHasIPsec()
		if k.ports.pause(has) && has {
			k.log.Warn("all packets are left to the Go engine for now", "reason", errIPsec)
		}
		return nil
	})
	if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) {
		return fmt.Errorf("watch the IPsec policies: %w", err)
	}
	return nil
}
