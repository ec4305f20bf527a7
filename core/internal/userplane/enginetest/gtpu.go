package enginetest

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
)

// gpdu spells a G-PDU out, so that the test does not depend on our own encoder.
func gpdu(flags byte, teid uint32, optional, packet []byte) []byte {
	b := binary.BigEndian.AppendUint16([]byte{flags, 0xff}, uint16(len(optional)+len(packet)))
	return append(append(binary.BigEndian.AppendUint32(b, teid), optional...), packet...)
}

func optionalGTPUFields(r *rig) {
	access := r.gtp()
	r.apply(anchor(active(access)))
	for _, c := range []struct {
		name     string
		flags    byte
		optional []byte
	}{
		{"S", 0x32, []byte{0, 7, 0, 0}},
		{"PN", 0x31, []byte{0, 0, 9, 0}},
		{"E without a header", 0x34, []byte{0, 0, 0, 0}},
		{"S and a stale next type", 0x32, []byte{0, 7, 0, 0xc0}},
		{"all three", 0x37, []byte{0, 7, 9, 0xc0, 1, 0x12, 0x34, 0}},
		{"a chain with an optional, unknown header", 0x34, []byte{0, 0, 0, 0x21, 2, 1, 2, 3, 4, 5, 6, 0x40, 1, 8, 0x68, 0}},
	} {
		access.write(gpdu(c.flags, access.LocalID, c.optional, up(c.name)))
		r.sgi.expect(up(c.name))
	}
}

func echoIsHandedUp(r *rig) {
	access := r.gtp()
	r.apply(anchor(active(access)))
	withPrivateExtension := []byte{0x32, 1, 0, 10, 0, 0, 0, 0, 0x12, 0x34, 0, 0, 255, 0, 3, 0, 1, 9}
	for _, message := range [][]byte{gtpu.EchoRequest(1), withPrivateExtension, gtpu.EndMarker(access.LocalID)} {
		access.write(message)
		r.expectEvent(userplane.Event{Kind: userplane.Control, Port: access.Port, From: access.Remote, Payload: message})
	}
	r.check(r.engine.Send(access.Port, access.Remote, gtpu.EchoResponse(0x1234)))
	if got := access.read(); !bytes.Equal(got, gtpu.EchoResponse(0x1234)) {
		r.Errorf("got %x", got)
	}
	r.awaitCount("dropped_unknown_tunnel", 0)
}

func unknownExtensionIsReported(r *rig) {
	access := r.gtp()
	r.apply(anchor(active(access)))
	access.write(gpdu(0x34, access.LocalID, []byte{0, 0, 0, 0xbb, 1, 0, 0, 0}, up("must be understood")))
	r.expectEvent(userplane.Event{Kind: userplane.UnknownExtension, Port: access.Port, From: access.Remote, Tunnel: access.LocalID})
	r.pass(access, r.sgi, up("plain"))
	r.awaitCount("dropped_unknown_extension", 1)
}

func unknownTunnelsAreReportedSparingly(r *rig) {
	for i, p := range []*peer{r.esp(), r.gtp()} {
		p.send(up("lost"))
		r.expectEvent(userplane.Event{Kind: userplane.UnknownTunnel, Port: p.Port, From: p.Remote, Tunnel: p.LocalID})
		r.awaitCount("dropped_unknown_tunnel", uint64(i+1))
	}
	p, start := r.gtp(), time.Now()
	for round := range uint64(10) {
		for range 100 {
			p.send(up("lost"))
		}
		r.awaitCount("dropped_unknown_tunnel", 102+100*round)
	}
	if most := 100 + int(500*time.Since(start).Seconds()); len(r.events) > most {
		r.Errorf("%d events, want at most %d", len(r.events), most)
	}
}

func tunnelIDWorksOnItsOwnPort(r *rig) {
	phone, gateway := r.esp(), r.gtp()
	r.apply(relay(gateway, active(phone)))
	gateway.write(gtpu.GPDU(phone.LocalID, up("an SPI as a TEID")))
	phone.write(phone.sender.SealCopy(down("a TEID as an SPI"), gateway.LocalID, 1))
	r.tunnel(userplane.GTPU, r.address.Next()).write(gateway.wrap(down("another GTP-U port")))
	r.awaitCount("dropped_unknown_tunnel", 3)
	r.passBothVersionsBothWays(phone, gateway)
}

func nestedGTPUIsDropped(r *rig) {
	access, inside := r.gtp(), r.newPeer(r.address.Next())
	r.apply(anchor(active(access)))
	r.apply(userplane.Route{ID: 2, IPv4: inside.address().Addr(), Anchored: true})
	inside.engine = access.engine
	inside.write(access.wrap(up("from another device")))
	r.awaitCount("dropped_nested", 1)
	r.pass(access, r.sgi, up("from the peer"))
}

func malformedPacketsAreCounted(r *rig) {
	access := r.gtp()
	r.apply(anchor(active(access)))
	whole, count := gpdu(0x34, access.LocalID, []byte{0, 0, 0, 0xc0, 1, 0, 0, 0}, up("whole")), uint64(0)
	bad := func(p *peer, datagram []byte) {
		r.Helper()
		p.write(datagram)
		count++
		r.awaitCount("dropped_malformed", count)
	}
	for n := range whole {
		bad(access, whole[:n])
	}
	for _, inner := range [][]byte{up("cut"), udp(device6, host6, "cut")} {
		for n := range inner {
			bad(access, access.wrap(inner[:n]))
			if n > 0 || r.sgi.device == nil { // A device takes no empty packet.
				bad(r.sgi, inner[:n])
			}
		}
	}
	bad(access, gpdu(0x34, access.LocalID, []byte{0, 0, 0, 0xc0, 0, 0, 0, 0xc0}, up("a header of no length")))
	bad(access, gpdu(0x48, access.LocalID, nil, up("version 2")))
	bad(r.esp(), []byte{1, 2, 3})
	r.passBothVersionsBothWays(access, r.sgi)
}
