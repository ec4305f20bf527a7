package ike

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/outside"
)

// describe gives a message's fields as tshark prints them.
func describe(m *Message) map[string]string {
	fields := map[string][]string{}
	add := func(name, format string, value any) { fields[name] = append(fields[name], fmt.Sprintf(format, value)) }
	add("isakmp.ispi", "%016x", m.InitiatorSPI)
	add("isakmp.rspi", "%016x", m.ResponderSPI)
	add("isakmp.exchangetype", "%d", m.Exchange)
	add("isakmp.messageid", "0x%08x", m.ID)
	add("isakmp.flag_i", "%d", map[bool]int{true: 1}[m.FromInitiator])
	add("isakmp.flag_r", "%d", map[bool]int{true: 1}[m.Response])
	for _, proposal := range m.Proposals {
		add("isakmp.prop.number", "%d", proposal.Number)
		for _, transform := range proposal.Transforms {
			add("isakmp.tf.id."+[]string{"encr", "prf", "integ", "dh"}[transform.Type-1], "%d", transform.ID)
			if transform.KeyBits != 0 {
				add("isakmp.ike2.attr.key_length", "%d", transform.KeyBits)
			}
		}
	}
	if m.KE != nil {
		add("isakmp.key_exchange.dh_group", "%d", uint16(m.KE.Group))
		add("isakmp.key_exchange.data", "%x", m.KE.Data)
	}
	add("isakmp.nonce", "%x", m.Nonce)
	for _, notify := range m.Notifies {
		add("isakmp.notify.msgtype", "%d", uint16(notify.Type))
	}
	for _, vendor := range m.Vendors {
		add("isakmp.vid_bytes", "%x", vendor)
	}
	described := map[string]string{}
	for name, values := range fields {
		described[name] = strings.Join(values, ",")
	}
	return described
}

func TestCapturesAgreeWithTshark(t *testing.T) {
	compared := strings.Fields(`isakmp.ispi isakmp.rspi isakmp.exchangetype isakmp.messageid isakmp.flag_i isakmp.flag_r
		isakmp.prop.number isakmp.tf.id.encr isakmp.tf.id.prf isakmp.tf.id.integ isakmp.tf.id.dh isakmp.ike2.attr.key_length
		isakmp.key_exchange.dh_group isakmp.key_exchange.data isakmp.nonce isakmp.notify.msgtype isakmp.vid_bytes`)
	for name, least := range map[string]int{"tcpdump_ikev2four.pcap": 21, "scapy_ikev2_nat_t.pcapng": 12} {
		tshark := outside.NewTshark(t, outside.Capture(t, name), nil)
		frames := tshark.Fields("isakmp", append([]string{"frame.number", "udp.payload"}, compared...)...)
		if len(frames) < least {
			t.Fatalf("tshark finds %d messages in %s", len(frames), name)
		}
		for _, frame := range frames {
			where := name + " frame " + frame["frame.number"] + " "
			message, err := Parse(bytes.TrimPrefix(unhex(frame["udp.payload"]), []byte(Marker)))
			is(t, where, err, nil)
			equal(t, where+"fault", message.Fault, nil)
			described := describe(message)
			for _, field := range compared {
				equal(t, where+field, described[field], frame[field])
			}
		}
	}
}
