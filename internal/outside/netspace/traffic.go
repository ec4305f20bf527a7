package netspace

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/anchorgate/anchorgate/internal/outside"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// ListenUDP opens a socket that is closed when the test ends.
func (s *Space) ListenUDP(address netip.AddrPort) (conn *net.UDPConn) {
	s.t.Helper()
	// A program that is just being started holds this process's closed sockets for a moment.
	outside.Await(s.t, address.String()+" to be free", func() bool {
		s.Do(func() (err error) {
			if conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address)); errors.Is(err, syscall.EADDRINUSE) {
				return nil
			}
			return err
		})
		return conn != nil
	})
	s.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Transfer sends random bytes by TCP to an address in another namespace, which
// sends them back, and compares the checksums.
func (s *Space) Transfer(to *Space, address netip.Addr, size int64) error {
	ctx, cancel := context.WithTimeout(context.Background(), commandTime)
	defer cancel()
	var listener net.Listener
	if err := to.Try(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", netip.AddrPortFrom(address, 0).String())
		return err
	}); err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	var near net.Conn
	if err := s.Try(func() (err error) {
		near, err = new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String())
		return err
	}); err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _, _ = near.Close(), listener.Close() })
	far, err := listener.Accept()
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = far.Close() })

	sent, returned := sha256.New(), sha256.New()
	var group errgroup.Group
	for to, from := range map[io.Writer]io.Reader{near: io.TeeReader(rand.Reader, sent), far: far, returned: near} {
		group.Go(func() error { _, err := io.CopyN(to, from, size); return err })
	}
	if err := group.Wait(); err != nil {
		return fmt.Errorf("TCP with %s: %w", address, err)
	}
	if !bytes.Equal(sent.Sum(nil), returned.Sum(nil)) {
		return fmt.Errorf("TCP with %s: other bytes came back", address)
	}
	return nil
}

// Tap records the frames on a device. Calling save writes those seen since the last call to a pcap file, and gives its path.
func (s *Space) Tap(device string) (save func() string) {
	s.t.Helper()
	var fd int
	s.Do(func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		s.t.Cleanup(func() { _ = unix.Close(fd) })
		// The frames wait in the socket, so none is still on its way to a reader when they are saved.
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}))
	})
	return func() string {
		s.t.Helper()
		path := filepath.Join(s.t.TempDir(), device+".pcap")
		if err := drain(fd, path); err != nil {
			s.t.Fatal(err)
		}
		return path
	}
}

func drain(fd int, path string) error {
	var file bytes.Buffer
	writer, frame := pcapgo.NewWriter(&file), make([]byte, 1<<17)
	err := writer.WriteFileHeader(uint32(len(frame)), layers.LinkTypeEthernet)
	for err == nil {
		var n int
		if n, err = unix.Read(fd, frame); err == nil {
			err = writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: n, Length: n}, frame[:n])
		}
	}
	if !errors.Is(err, unix.EAGAIN) {
		return err
	}
	return os.WriteFile(path, file.Bytes(), 0o600)
}
