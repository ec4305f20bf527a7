package enginetest

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/gre"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

// RunGRE runs the part of the suite for GRE, which needs root.
func RunGRE(t *testing.T, newEngine Factory) {
	for name, test := range map[string]func(*greSites){
		"large packets and TCP get through": greCarriesLargePackets,
		"tshark reads key and type":         tsharkReadsGRE,
		"checksum and sequence number":      optionalGREFields,
		"bad headers are counted":           badGREIsCounted,
		"relay joins GRE to GTP-U":          relayJoinsGREToGTPU,
		"GRE from a device's address":       nestedGREIsDropped,
		"a tunnel that leads into itself":   loopingTunnelIsCut,
	} {
		for version, outer := range []string{"IPv4", "IPv6"} {
			t.Run(name+"/"+outer, func(t *testing.T) {
				t.Parallel()
				test(&greSites{newSites(t, newEngine), version})
			})
		}
	}
}

// The keys of packets towards the gateway and away from it.
const gatewayKey, deviceKey = 0x01020304, 0x0a0b0c0d

// greSites are sites that use one IP version on their link.
type greSites struct {
	*sites
	version int
}

func (s *greSites) leg(e userplane.Encapsulation, number uint16, near, far site, localID, remoteID uint32) userplane.Leg {
	return userplane.Leg{ID: localID, Active: true, Tunnels: []userplane.Tunnel{{
		Port:   userplane.Port{Encapsulation: e, Address: netip.AddrPortFrom(near.outer[s.version], number)},
		Remote: netip.AddrPortFrom(far.outer[s.version], number), LocalID: localID, RemoteID: remoteID,
	}}}
}

func (s *greSites) start(at site, route userplane.Route) {
	at.Do(func() (err error) {
		for _, t := range slices.Concat(route.Access[0].Tunnels, route.Network.Tunnels) {
			err = errors.Join(err, at.engine.Open(t.Port))
		}
		return errors.Join(err, at.engine.Apply(route))
	})
}

func (s *greSites) gatewayRoute() userplane.Route {
	route := anchor(s.leg(userplane.GRE, 0, s.gateway, s.device, gatewayKey, deviceKey))
	route.Bearers[0].QCI = 1
	return route
}

// joinEngines has an engine at each end.
func (s *greSites) joinEngines() {
	mirror := anchor(s.leg(userplane.GRE, 0, s.device, s.gateway, deviceKey, gatewayKey))
	mirror.IPv4, mirror.IPv6 = host4.Addr(), netip.PrefixFrom(host6.Addr(), 64)
	s.start(s.gateway, s.gatewayRoute())
	s.start(s.device, mirror)
}

// rawPeer is a plain socket at the device's end of the tunnel.
func (s *greSites) rawPeer() (conn net.PacketConn, send func([]byte)) {
	s.device.Do(func() (err error) {
		conn, err = net.ListenIP(fmt.Sprintf("ip%d:47", 4+2*s.version), &net.IPAddr{IP: s.device.outer[s.version].AsSlice()})
		return err
	})
	s.Cleanup(func() { _ = conn.Close() })
	return conn, func(b []byte) {
		if _, err := conn.WriteTo(b, &net.IPAddr{IP: s.gateway.outer[s.version].AsSlice()}); err != nil {
			s.Fatal(err)
		}
	}
}

func (s *greSites) expectAt(conn net.PacketConn, want []byte) {
	s.Helper()
	got := make([]byte, 1500)
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	if n, _, err := conn.ReadFrom(got); err != nil || !bytes.Equal(got[:n], want) {
		s.Fatalf("got %x, want %x: %v; counters: %v", got[:n], want, err, s.gateway.engine.Counters())
	}
}

func (s *greSites) awaitCount(name string, want int) {
	s.Helper()
	(&rig{TB: s.T, engine: s.gateway.engine}).awaitCount(name, uint64(want))
}

func keyed(key uint32, packet []byte) []byte {
	return (&gre.Packet{Type: gre.TypeOf(packet), HasKey: true, Key: key, Payload: packet}).Append(nil)
}

func greCarriesLargePackets(s *greSites) {
	s.joinEngines()
	for _, host := range []netip.Addr{host4.Addr(), host6.Addr()} {
		for _, size := range []int{1, 1424, 1444, 1452, 1472, 9000} {
			s.echo(host, random(size))
		}
		if err := s.device.Transfer(s.gateway.Space, host, 1<<20); err != nil {
			s.Fatal(err)
		}
	}
	s.awaitCount("dropped_malformed", 0)
}

func tsharkReadsGRE(s *greSites) {
	save := s.gateway.Tap("outer")
	s.joinEngines()
	var want []map[string]string
	for i, host := range []netip.Addr{host4.Addr(), host6.Addr()} {
		s.echo(host, []byte("echo"))
		for _, key := range []string{"0x01020304", "0x0a0b0c0d"} {
			want = append(want, map[string]string{
				"gre.flags_and_version": "0x2000", "gre.proto": []string{"0x0800", "0x86dd"}[i], "gre.key": key,
				"udp.payload": hex.EncodeToString([]byte("echo")),
			})
		}
	}
	tshark := outside.NewTshark(s.T, save(), nil)
	tshark.AssertClean("frame")
	if got := tshark.Fields("gre", slices.Collect(maps.Keys(want[0]))...); !slices.EqualFunc(got, want, maps.Equal) {
		s.Errorf("tshark reads %v, want %v", got, want)
	}
	if marked := tshark.Fields("gre && (ip.dsfield.dscp == 46 || ipv6.tclass.dscp == 46)", "gre.key"); len(marked) != 2 {
		s.Errorf("%d packets are marked EF, want the gateway's 2", len(marked))
	}
}

func optionalGREFields(s *greSites) {
	save := s.gateway.Tap("outer")
	s.start(s.gateway, s.gatewayRoute())
	_, send := s.rawPeer()
	server := s.gateway.ListenUDP(host4)
	for _, p := range []gre.Packet{{HasChecksum: true}, {HasSequence: true, Sequence: 7}, {HasChecksum: true, HasSequence: true, Sequence: 8}} {
		p.Type, p.HasKey, p.Key, p.Payload = gre.TypeIPv4, true, gatewayKey, up("odd")
		send(p.Append(nil))
		s.expectAt(server, []byte("odd"))
	}
	got := outside.NewTshark(s.T, save(), nil).Fields("gre.key == 0x01020304", "gre.checksum.status", "gre.sequence_number")
	const want = "[map[gre.checksum.status:1 gre.sequence_number:] map[gre.checksum.status: gre.sequence_number:7] map[gre.checksum.status:1 gre.sequence_number:8]]"
	if fmt.Sprint(got) != want {
		s.Errorf("tshark reads %v", got)
	}
}

func badGREIsCounted(s *greSites) {
	s.start(s.gateway, s.gatewayRoute())
	_, send := s.rawPeer()
	server, plain := s.gateway.ListenUDP(host4), keyed(gatewayKey, up("whole"))
	full := (&gre.Packet{Type: gre.TypeIPv4, HasChecksum: true, HasKey: true, Key: gatewayKey, HasSequence: true, Payload: up("whole")}).Append(nil)
	changed := func(b []byte, at int, to ...byte) []byte { return slices.Concat(b[:at], to, b[at+len(to):]) }
	endless := ippacket.Header{Source: device6.Addr(), Destination: host6.Addr(), Protocol: 60}.Append(nil, bytes.Repeat([]byte{60, 0, 1, 4, 0, 0, 0, 0}, 100))
	bad := [][]byte{
		changed(full, len(full)-1, 0), // The checksum is now wrong.
		changed(plain, 0, 0x60),       // Source routing.
		changed(plain, 1, 1),          // Version 1.
		changed(plain, 2, 0x86, 0xdd), // The other IP version.
		changed(plain, 2, 0x65, 0x58), // Ethernet.
		keyed(gatewayKey, endless),
	}
	for n := 1; n < len(plain); n++ {
		bad = append(bad, plain[:n], full[:n])
	}
	for i, b := range bad {
		send(b)
		s.awaitCount("dropped_malformed", i+1)
	}
	send(keyed(gatewayKey+1, up("another key")))
	send((&gre.Packet{Type: gre.TypeIPv4, Payload: up("no key")}).Append(nil))
	s.awaitCount("dropped_unknown_tunnel", 2)
	send(keyed(gatewayKey, udp(host4, host4, "another source")))
	s.awaitCount("dropped_wrong_source", 1)
	send(keyed(gatewayKey, up("good")))
	s.expectAt(server, []byte("good"))
}

func relayJoinsGREToGTPU(s *greSites) {
	route := s.gatewayRoute()
	route.Anchored, route.Network = false, s.leg(userplane.GTPU, gtpu.Port, s.gateway, s.device, 5, 6)
	s.start(s.gateway, route)
	access, send := s.rawPeer()
	tunnel := route.Network.Tunnels[0]
	network := s.device.ListenUDP(tunnel.Remote)
	for _, ends := range [][2]netip.AddrPort{{device4, host4}, {device6, host6}} {
		request, answer := udp(ends[0], ends[1], "request"), udp(ends[1], ends[0], "answer")
		send(keyed(gatewayKey, request))
		s.expectAt(network, gtpu.GPDU(tunnel.RemoteID, request))
		if _, err := network.WriteToUDPAddrPort(gtpu.GPDU(tunnel.LocalID, answer), tunnel.Port.Address); err != nil {
			s.Fatal(err)
		}
		s.expectAt(access, keyed(deviceKey, answer))
	}
	send(keyed(tunnel.LocalID, down("a TEID as a key")))
	s.awaitCount("dropped_unknown_tunnel", 1)
}

func nestedGREIsDropped(s *greSites) {
	s.start(s.gateway, s.gatewayRoute())
	_, send := s.rawPeer()
	inside := ippacket.Header{Source: []netip.AddrPort{device4, device6}[s.version].Addr(), Destination: s.gateway.outer[s.version], Protocol: ippacket.GRE}
	send(keyed(gatewayKey, inside.Append(nil, keyed(gatewayKey, up("twice wrapped")))))
	s.awaitCount("dropped_nested", 1)
}

func loopingTunnelIsCut(s *greSites) {
	device, host := []netip.AddrPort{device4, device6}[s.version], []netip.AddrPort{host4, host6}[s.version]
	server := s.gateway.ListenUDP(host)
	for i, leg := range []userplane.Leg{
		s.leg(userplane.GRE, 0, s.gateway, s.device, 1, 1), s.leg(userplane.GTPU, gtpu.Port, s.gateway, s.device, 2, 2),
	} {
		tunnel := &leg.Tunnels[0]
		tunnel.Remote = netip.AddrPortFrom(device.Addr(), tunnel.Remote.Port())
		s.start(s.gateway, anchor(leg))
		if _, err := server.WriteToUDPAddrPort([]byte("round"), device); err != nil {
			s.Fatal(err)
		}
		s.awaitCount("dropped_nested", i+1)
		s.awaitCount("downlink_packets", i+1)
	}
}
