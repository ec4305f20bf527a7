package goengine

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/outside/netspace"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
)

// anchorIn starts an engine whose TUN device has the addresses of numbered routes behind it.
func anchorIn(t *testing.T, space *netspace.Space, queues int) *engine {
	var e userplane.Engine
	space.Do(func() (err error) {
		e, err = New(userplane.Options{Queues: queues, SGi: &userplane.SGi{
			Device: "sgi", Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("2001:db8::/40")},
		}})
		return err
	})
	t.Cleanup(func() { must(t, e.Close()) })
	return e.(*engine)
}

func TestDeviceSteersByDestination(t *testing.T) {
	for _, deviceOf := range []func(uint32) netip.Addr{
		func(n uint32) netip.Addr { return numbered(n).IPv4 },
		func(n uint32) netip.Addr { return numbered(n).IPv6.Addr().Next() },
	} {
		space := netspace.New(t)
		e, sent := anchorIn(t, space, 4), uint64(0)
		if len(e.sgi.(*device).queues) == 1 {
			t.Skip("needs the right to load eBPF")
		}
		space.IP("address add 203.0.113.80 dev sgi", "address add 2001:db8:8000::80 dev sgi nodad")
		host := far{t, space.ListenUDP(netip.AddrPortFrom(netip.Addr{}, 7))}
		for _, c := range []struct{ devices, queues int }{{1, 1}, {16, 4}} {
			for i := range 16 {
				host.send(userplane.Port{Address: netip.AddrPortFrom(deviceOf(uint32(i%c.devices+1)), uint16(1000+i))}, nil)
			}
			sent += 16
			eventually(t, "the packets", func() bool { return e.Counters()["dropped_no_route"] == sent })
			if n := e.queuesThatCounted(droppedNoRoute); n != c.queues {
				t.Errorf("%d devices reached %d queues, want %d", c.devices, n, c.queues)
			}
		}
	}
}

func TestDeletedDeviceIsCountedAndStopsNoPort(t *testing.T) {
	space := netspace.New(t)
	e := anchorIn(t, space, 1)
	space.Do(func() error { return e.Open(gtpPort) })
	space.IP("link delete sgi")
	far{t, space.ListenUDP(netip.MustParseAddrPort("127.0.0.2:2152"))}.send(gtpPort, gtpu.GPDU(1, nil))
	eventually(t, "both counts", func() bool { c := e.Counters(); return c["receive_errors"] > 1 && c["dropped_unknown_tunnel"] == 1 })
}

// download joins two engines, and returns a function that moves a megabyte by TCP through both.
func download(t *testing.T) (run func(), phone *netspace.Space) {
	spaces := [2]*netspace.Space{netspace.New(t), netspace.New(t)}
	netspace.Link("outer", spaces[0].At("192.0.2.1/24"), spaces[1].At("192.0.2.2/24"))
	outer := [2]netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:2152"), netip.MustParseAddrPort("192.0.2.2:2152")}
	for i, space := range spaces {
		e, route, p := anchorIn(t, space, 1), numbered(uint32(2-i)), userplane.Port{Encapsulation: userplane.GTPU, Address: outer[i]}
		route.Access = []userplane.Leg{{Active: true, Tunnels: []userplane.Tunnel{{Port: p, Remote: outer[1-i], LocalID: 1, RemoteID: 1}}}}
		space.Do(func() error { return errors.Join(e.Open(p), e.Apply(route)) })
		space.IP("address add " + numbered(uint32(1+i)).IPv4.String() + " dev sgi")
	}
	var listener net.Listener
	var client net.Conn
	spaces[0].Do(func() (err error) { listener, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: 80}); return err })
	spaces[1].Do(func() (err error) {
		client, err = (&net.Dialer{Timeout: patience}).DialContext(t.Context(), "tcp", "10.0.0.1:80")
		return err
	})
	server, err := listener.Accept()
	must(t, errors.Join(err, client.SetDeadline(time.Now().Add(patience))))
	var writer sync.WaitGroup
	t.Cleanup(func() { _, _, _ = listener.Close(), server.Close(), client.Close(); writer.Wait() })
	out, in := make([]byte, 1<<20), make([]byte, 1<<20)
	writer.Go(func() {
		for err := error(nil); err == nil; {
			_, err = server.Write(out)
		}
	})
	return func() { _, err := io.ReadFull(client, in); must(t, err) }, spaces[1]
}

func TestTCPCrossesDevicesInBulkAndAllocatesNothing(t *testing.T) {
	run, phone := download(t)
	if n := testing.AllocsPerRun(20, run); n != 0 {
		t.Errorf("%v allocations for a megabyte", n)
	}
	phone.Do(func() error {
		for _, name := range []string{"outer", "sgi"} {
			link, err := netlink.LinkByName(name)
			if err != nil {
				return err
			}
			if s := link.Attrs().Statistics; s.RxBytes/s.RxPackets <= linkMTU+14 {
				t.Errorf("%s took %d bytes in as many as %d packets", name, s.RxBytes, s.RxPackets)
			}
		}
		return nil
	})
}
