package enginetest

import (
	"bytes"
	"net/netip"

	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

func syn(from, to netip.AddrPort, mss int) []byte {
	segment := make([]byte, 24)
	segment[12], segment[13] = 6<<4, 0x02
	copy(segment[20:], []byte{2, 4, byte(mss >> 8), byte(mss)})
	return ippacket.Header{Source: from.Addr(), Destination: to.Addr(), Protocol: ippacket.TCP}.Append(nil, segment)
}

func mssIsClamped(r *rig) {
	long := r.esp()
	long.setKeys(newKeys(suites[5]))
	for _, c := range []struct {
		access     *peer
		told, fits int
	}{
		{r.gtp(), 1400, 1400},
		{r.gtp(), 0, 1500 - 20 - 8 - 8},
		{r.esp(), 1500, 1500 - 20 - 8 - 8 - 8 - 2 - 16},
		{long, 1500, (1500-20-8-8-16-32)/16*16 - 2},
	} {
		route := anchor(active(c.access))
		route.MTU = c.told
		r.apply(route)
		c.access.send(syn(device4, host4, 1460))
		r.sgi.expect(syn(device4, host4, c.fits-40))
		r.sgi.send(syn(host6, device6, 1440))
		c.access.expect(syn(host6, device6, c.fits-60))
		r.pass(c.access, r.sgi, syn(device4, host4, 536))
	}
}

func ipv4IsSplitBeforeESP(r *rig) {
	phone := r.esp()
	r.apply(anchor(active(phone)))
	for _, size := range []int{1419, 1480, 60_000} {
		header := ippacket.Header{Source: host4.Addr(), Destination: device4.Addr(), Protocol: 253, ID: 77}
		payload := random(size)
		r.sgi.send(header.Append(nil, payload))
		var joined []byte
		for more := true; more; {
			datagram := phone.read()
			part, err := ippacket.Parse(phone.unwrap(datagram))
			r.check(err)
			if 28+len(datagram) > 1500 || int(part.FragmentOffset) != len(joined) || part.FragmentID != 77 {
				r.Fatalf("after %d bytes: a fragment at %d in a datagram of %d", len(joined), part.FragmentOffset, len(datagram))
			}
			joined, more = append(joined, part.Payload...), part.MoreFragments
		}
		if !bytes.Equal(joined, payload) {
			r.Errorf("%d bytes came out changed", size)
		}
		header.DontFragment = true
		r.pass(r.sgi, phone, header.Append(nil, payload))
	}
}
