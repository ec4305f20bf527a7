package sdk

import (
	"net/netip"
	"testing"
)

func TestSubnetOfAListeningAddress(t *testing.T) {
	var assigned []netip.Prefix
	for _, text := range []string{"127.0.0.1/8", "192.0.2.1/24", "192.0.2.65/26", "192.0.2.70/32", "2001:db8:1::1/64"} {
		assigned = append(assigned, netip.MustParsePrefix(text))
	}
	for address, want := range map[string]string{
		"192.0.2.1":     "192.0.2.0/24",
		"192.0.2.70":    "192.0.2.70/32",
		"192.0.2.66":    "192.0.2.64/26",
		"127.4.5.6":     "127.0.0.0/8",
		"2001:db8:1::1": "2001:db8:1::/64",
		"198.51.100.1":  "198.51.100.1/32",
	} {
		if got := subnetOf(netip.MustParseAddr(address), assigned); got.String() != want {
			t.Errorf("the subnet of %s is %v, want %s", address, got, want)
		}
	}
}

func TestOwnSubnetsAllowNeighboursOnly(t *testing.T) {
	peers, err := OwnSubnets(netip.MustParseAddr("127.0.0.1"))
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string]bool{"127.0.0.2": true, "::ffff:127.0.0.2": true, "192.0.2.1": false, "::1": false} {
		if got := peers.Allows(netip.MustParseAddr(address)); got != want {
			t.Errorf("Allows(%s) = %v", address, got)
		}
	}
}
