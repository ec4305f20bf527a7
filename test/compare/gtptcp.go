package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"golang.org/x/net/ipv4"
	"golang.zx2c4.com/wireguard/tun"

	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
	"github.com/anchorgate/anchorgate/internal/sim/phone"
)

// tcpThroughGTP gives both gateways the same client. Only the signalling that makes its tunnel differs.
func tcpThroughGTP(t *trial) {
	engine := t.engineOr("go")
	ours, theirs := tunnel{chain: t.newChain()}, tunnel{chain: t.newChain()}

	ours.processes = ours.runPGW(engine).processes
	network := ours.lte(radioAddress)
	network.IPv6 = false
	phones := network.Phones(1, phone.LabCard)
	t.attach(phones, phone.LTE)
	t.must(network.Radio.Close()) // the client takes its port
	teid, _ := phones[0].Session().TEIDs()
	ours.runGTPClient(phones[0].Addresses().IPv4, teid)

	theirs.processes = []process{theirs.runGGSN()}
	theirs.runGTPClient(theirs.createPDPContext())

	t.raceTCP("osmo-ggsn", theirs, []string{"GTP-U, " + engine + " engine"}, ours)
}

// gtpClient joins a TUN device at the radio to one tunnel. It reads and writes in batches, so that
// it is not the bottleneck, but every packet crosses the link as a datagram of its own.
type gtpClient struct {
	device tun.Device
	socket *ipv4.PacketConn
	teid   uint32
}

const (
	gtpHeader = 8
	// headroom is for the header that the TUN package puts before a packet.
	headroom = 16
)

func (c *chain) runGTPClient(address netip.Addr, teid uint32) {
	conn := c.radio.ListenUDP(netip.AddrPortFrom(radioAddress, gtpu.Port))
	c.must(conn.SetReadBuffer(4 << 20))
	client := gtpClient{socket: ipv4.NewPacketConn(conn), teid: teid}
	c.radio.Do(func() (err error) {
		client.device, err = tun.CreateTUN("phone", tunnelMTU)
		return err
	})
	var pumps sync.WaitGroup
	pumps.Go(client.uplink)
	pumps.Go(client.downlink)
	c.Cleanup(func() { _, _ = client.device.Close(), conn.Close(); pumps.Wait() })
	c.radio.IP(fmt.Sprint("address add ", address, " dev phone"), "link set phone up", fmt.Sprint("route add ", hostAddress, " dev phone"))
}

func (c gtpClient) buffers() (buffers [][]byte, messages []ipv4.Message) {
	for range c.device.BatchSize() {
		// The TUN package joins segments in the first one's buffer.
		buffers = append(buffers, make([]byte, headroom+1<<16))
		messages = append(messages, ipv4.Message{Buffers: make([][]byte, 1)})
	}
	return buffers, messages
}

func (c gtpClient) uplink() {
	buffers, messages := c.buffers()
	sizes, gateway := make([]int, len(buffers)), net.UDPAddrFromAddrPort(netip.AddrPortFrom(anchorAddress, gtpu.Port))
	for {
		n, err := c.device.Read(buffers, sizes, headroom)
		if err != nil && !errors.Is(err, tun.ErrTooManySegments) {
			return
		}
		for i, size := range sizes[:n] {
			message := buffers[i][headroom-gtpHeader : headroom+size]
			gtpu.PutGPDU(message, c.teid)
			messages[i].Buffers[0], messages[i].Addr = message, gateway
		}
		if n > 0 {
			_, _ = c.socket.WriteBatch(messages[:n], 0) // TCP repeats what is lost
		}
	}
}

func (c gtpClient) downlink() {
	buffers, messages := c.buffers()
	for i, buffer := range buffers {
		messages[i].Buffers[0] = buffer[headroom-gtpHeader:]
	}
	var packets [][]byte
	for {
		n, err := c.socket.ReadBatch(messages, 0)
		if err != nil {
			return
		}
		packets = packets[:0]
		for i, m := range messages[:n] {
			if message, err := gtpu.Parse(m.Buffers[0][:m.N]); err == nil && message.Type == gtpu.TypeGPDU {
				optional := m.N - gtpHeader - len(message.Payload)
				packets = append(packets, buffers[i][optional:optional+headroom+len(message.Payload)])
			}
		}
		if _, err := c.device.Write(packets, headroom); errors.Is(err, os.ErrClosed) {
			return
		}
	}
}
