package gtpu

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/anchorgate/anchorgate/internal/outside"
	"github.com/anchorgate/anchorgate/internal/protocol/ippacket"
)

// describe gives a message's header as tshark prints it.
func describe(m *Message) map[string]string {
	fields := map[string]string{
		"gtp.message": fmt.Sprintf("0x%02x", m.Type), "gtp.teid": fmt.Sprintf("0x%08x", m.TEID),
		"gtp.seq_number": "", "gtp.npdu_number": "", "gtp.ext_hdr.next": "",
	}
	if m.HasSequence {
		fields["gtp.seq_number"] = fmt.Sprintf("0x%04x", m.Sequence)
	}
	if m.HasNPDU {
		fields["gtp.npdu_number"] = fmt.Sprintf("0x%02x", m.NPDU)
	}
	if all := kinds(m); all != nil {
		fields["gtp.ext_hdr.next"] = strings.ReplaceAll(fmt.Sprintf("% #x", append(all, 0)), " ", ",")
	}
	return fields
}

func last(values string) string { return values[strings.LastIndexByte(values, ',')+1:] }

func TestAgreesWithTsharkOnOtherPeoplesCaptures(t *testing.T) {
	for name, count := range map[string]int{
		"open5gs_testattach.pcapng": 12, "open5gs_volte.pcapng": 268, "pcpp_gtp.pcap": 6, "zeek_gtp_ext_header.pcap": 1,
	} {
		rows := outside.NewTshark(t, outside.Capture(t, name), nil).Fields("gtp && udp.port == 2152",
			"udp.payload", "gtp.message", "gtp.teid", "gtp.seq_number", "gtp.npdu_number", "gtp.ext_hdr.next", "ip.src", "ipv6.src")
		if len(rows) != count {
			t.Errorf("%s: %d messages, want %d", name, len(rows), count)
		}
		for i, row := range rows {
			outer, _, _ := strings.Cut(row["udp.payload"], ",")
			m, err := Parse(unhex(t, outer))
			if err != nil {
				t.Fatalf("%s, message %d: %v", name, i, err)
			}
			inner, err := ippacket.Parse(m.Payload)
			if source := inner.Source.String(); err != nil || m.HasUnknownExtension() || source != last(row["ip.src"]) && source != last(row["ipv6.src"]) {
				t.Errorf("%s, message %d: inner packet from %s, %v; tshark reads %v", name, i, source, err, row)
			}
			for field, got := range describe(&m) {
				if got != row[field] {
					t.Errorf("%s, message %d: %s is %q, tshark reads %q", name, i, field, got, row[field])
				}
			}
		}
	}
}

func TestTsharkReadsWhatWeBuild(t *testing.T) {
	from, to := netip.MustParseAddrPort("192.0.2.1:2152"), netip.MustParseAddrPort("192.0.2.2:2152")
	inner := ippacket.Header{Source: from.Addr(), Destination: to.Addr(), Protocol: ippacket.ICMP}.Append(nil, []byte{8, 0, 0, 0, 0, 1, 0, 7})
	cases := []struct {
		wire []byte
		want map[string]string
	}{
		{GPDU(9, inner), map[string]string{"gtp.message": "0xff", "gtp.teid": "0x00000009", "icmp.seq": "7"}},
		{EchoRequest(0x1234), map[string]string{"gtp.message": "0x01", "gtp.seq_number": "0x1234"}},
		{EchoResponse(0x1234), map[string]string{"gtp.message": "0x02", "gtp.seq_number": "0x1234", "gtp.recovery": "0"}},
		{EndMarker(9), map[string]string{"gtp.message": "0xfe", "gtp.teid": "0x00000009"}},
		{SupportedExtensions(), map[string]string{"gtp.message": "0x1f", "gtp.ext_hdr_type": "64,130,192"}},
		{ErrorIndication(9, from.Addr(), 40000), map[string]string{
			"gtp.message": "0x1a", "gtp.teid_data": "0x00000009", "gtp.gsn_ipv4": "192.0.2.1", "gtp.ext_hdr.udp_port": "40000",
		}},
		{ErrorIndication(9, netip.MustParseAddr("2001:db8::1"), 1), map[string]string{"gtp.gsn_ipv6": "2001:db8::1"}},
	}
	var file bytes.Buffer
	writer, fields := pcapgo.NewWriter(&file), map[string]string{}
	err := writer.WriteFileHeader(1500, layers.LinkTypeRaw)
	for _, c := range cases {
		packet := ippacket.Datagram{Source: from, Destination: to, Payload: c.wire}.Packet()
		err = errors.Join(err, writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet))
		maps.Copy(fields, c.want)
	}
	path := filepath.Join(t.TempDir(), "gtpu.pcap")
	if err := errors.Join(err, os.WriteFile(path, file.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	tshark := outside.NewTshark(t, path, nil)
	tshark.AssertClean("frame")
	rows := tshark.Fields("frame", slices.Collect(maps.Keys(fields))...)
	for i, c := range cases {
		for field, want := range c.want {
			if rows[i][field] != want {
				t.Errorf("%x: tshark reads %s as %q, want %q", c.wire, field, rows[i][field], want)
			}
		}
	}
}
