package sdk

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// Peers lists who may speak to a plugin whose protocol carries no proof of
// who is speaking. It can be a field of the plugin's settings.
type Peers []netip.Prefix

// Allows reports whether an address is listed.
func (p Peers) Allows(address netip.Addr) bool {
	address = address.Unmap()
	return slices.ContainsFunc(p, func(prefix netip.Prefix) bool { return prefix.Contains(address) })
}

// OwnSubnets is the default for such a list: the subnet of each listening
// address. An address that lies in no interface's subnet stands for itself.
// Call it in Start, since a config may be checked on another machine.
func OwnSubnets(listening ...netip.Addr) (Peers, error) {
	assigned, err := net.InterfaceAddrs()
	if err != nil {
		return nil, fmt.Errorf("finding the subnets of %v: %w", listening, err)
	}
	var prefixes []netip.Prefix
	for _, address := range assigned {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			prefixes = append(prefixes, prefix)
		}
	}
	var peers Peers
	for _, address := range listening {
		peers = append(peers, subnetOf(address.Unmap().WithZone(""), prefixes))
	}
	return peers, nil
}

// subnetOf prefers the address's own assignment. Failing that, as on the
// loopback interface, it takes the narrowest subnet around the address.
func subnetOf(address netip.Addr, assigned []netip.Prefix) netip.Prefix {
	var narrowest netip.Prefix
	for _, prefix := range assigned {
		if prefix.Addr() == address {
			return prefix.Masked()
		}
		if prefix.Contains(address) && prefix.Bits() > narrowest.Bits() {
			narrowest = prefix.Masked()
		}
	}
	if !narrowest.IsValid() {
		return netip.PrefixFrom(address, address.BitLen())
	}
	return narrowest
}
