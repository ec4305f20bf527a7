package goengine

import (
	"encoding/binary"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// messages is the argument of recvmmsg and sendmmsg. x/net has those calls too,
// but allocates an address for each packet.
type messages struct {
	headers []messageHeader
	parts   []messageParts

	// The call that invoke makes, and its result. A closure over them would be allocated each time.
	trap    uintptr
	pending []messageHeader
	done    int
	errno   syscall.Errno
	invoke  func(fd uintptr) bool
}

// messageHeader is struct mmsghdr.
type messageHeader struct {
	unix.Msghdr
	length uint32
}

// messageParts is what a header points to.
type messageParts struct {
	data    unix.Iovec
	address socketAddress
	class   struct {
		unix.Cmsghdr
		value int32
	}
}

func newMessages(n int) *messages {
	m := &messages{headers: make([]messageHeader, n), parts: make([]messageParts, n)}
	for i := range n {
		m.headers[i].Name, m.headers[i].Iov = &m.parts[i].address[0], &m.parts[i].data
		m.headers[i].SetIovlen(1)
	}
	m.invoke = m.call
	return m
}

// call reports whether it is finished. Receiving waits for packets, but sending never waits for room.
func (m *messages) call(fd uintptr) bool {
	first := unsafe.Pointer(&m.pending[0])
	n, _, errno := unix.Syscall6(m.trap, fd, uintptr(first), uintptr(len(m.pending)), unix.MSG_DONTWAIT, 0, 0)
	m.done, m.errno = int(n), errno
	return errno != unix.EAGAIN || m.trap == unix.SYS_SENDMMSG
}

func (m *messages) describe(i int, data []byte) {
	m.parts[i].data.Base = unsafe.SliceData(data)
	m.parts[i].data.SetLen(len(data))
	m.headers[i].Namelen = unix.SizeofSockaddrInet6
}

func (m *messages) receive(conn syscall.RawConn, frames []frame) (int, error) {
	for i := range frames {
		m.describe(i, frames[i].buffer[headroom:headroom+maxPacket])
	}
	m.trap, m.pending = unix.SYS_RECVMMSG, m.headers[:len(frames)]
	if err := conn.Read(m.invoke); err != nil {
		return 0, err
	}
	if m.errno != 0 {
		return 0, m.errno
	}
	for i := range m.done {
		f := &frames[i]
		f.start, f.end, f.peer = headroom, headroom+int(m.headers[i].length), m.parts[i].address.get()
	}
	return m.done, nil
}

// send passes over a frame that the kernel refuses, and returns the last such error.
func (m *messages) send(conn syscall.RawConn, frames []frame) (lost int, err error) {
	for i := range frames {
		m.describe(i, frames[i].bytes())
		m.parts[i].address.set(frames[i].peer)
		m.mark(i, &frames[i])
	}
	for m.trap, m.pending = unix.SYS_SENDMMSG, m.headers[:len(frames)]; len(m.pending) > 0; m.pending = m.pending[m.done:] {
		if err := conn.Write(m.invoke); err != nil {
			return lost + len(m.pending), err
		}
		if m.errno != 0 {
			lost, m.done, err = lost+1, 1, m.errno
		}
	}
	return lost, err
}

// mark sets the outer header's DSCP.
func (m *messages) mark(i int, f *frame) {
	header, class := &m.headers[i], &m.parts[i].class
	header.SetControllen(0)
	if f.dscp == 0 {
		return
	}
	class.Level, class.Type, class.value = unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int32(f.dscp)<<2
	if f.peer.Addr().Is4() {
		class.Level, class.Type = unix.IPPROTO_IP, unix.IP_TOS
	}
	class.SetLen(unix.CmsgLen(4))
	header.Control = (*byte)(unsafe.Pointer(class))
	header.SetControllen(unix.CmsgSpace(4))
}

// socketAddress is struct sockaddr_in or sockaddr_in6.
type socketAddress [unix.SizeofSockaddrInet6]byte

func (a *socketAddress) get() netip.AddrPort {
	port := binary.BigEndian.Uint16(a[2:])
	if binary.NativeEndian.Uint16(a[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(a[4:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(a[8:])), port)
}

func (a *socketAddress) set(to netip.AddrPort) {
	*a = socketAddress{}
	binary.BigEndian.PutUint16(a[2:], to.Port())
	if to.Addr().Is4() {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET)
		*(*[4]byte)(a[4:]) = to.Addr().As4()
	} else {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET6)
		*(*[16]byte)(a[8:]) = to.Addr().As16()
	}
}
