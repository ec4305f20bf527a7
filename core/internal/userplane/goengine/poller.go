package goengine

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// timerID stands for the timer among the ids that a poller is given.
const timerID = -1

// poller waits for descriptors and for a timer.
//
// The runtime's own poller would wake a thread for every packet that arrives or
// leaves, wanted or not, and rounds a sleep up to a millisecond. So it sees only
// this epoll instance, in which a descriptor reports once and is then silent
// until it is armed again.
//
// The calls on the packet path never block. They are made raw, which spares
// waking the runtime's monitor thread for each.
type poller struct {
	file         *os.File
	conn         syscall.RawConn
	epoll, timer int
	events       [16]unix.EpollEvent
	ready        int
	impatient    bool
	// collect is p.poll, which would otherwise be allocated for each wait.
	collect func(fd uintptr) bool
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(os.NewSyscallError("timerfd_create", err), unix.Close(epoll))
	}
	err = errors.Join(unix.SetNonblock(epoll, true),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, timer, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: timerID}))
	p := &poller{file: os.NewFile(uintptr(epoll), "epoll"), epoll: epoll, timer: timer}
	p.collect = p.poll
	if err == nil {
		p.conn, err = p.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

// add arms a new descriptor. Any goroutine may call it.
func (p *poller) add(fd int, id int32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, once(id)))
}

// arm cannot fail for a descriptor that was added and is still open.
func (p *poller) arm(fd int, id int32) {
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_MOD, fd, once(id))
}

func once(id int32) *unix.EpollEvent {
	return &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: id}
}

// wait returns what has become ready, waiting for at most a time unless that is never.
func (p *poller) wait(atMost time.Duration) ([]unix.EpollEvent, error) {
	if p.impatient = atMost == 0; !p.impatient && atMost != never {
		when := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(atMost))}
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(p.timer), 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0)
	}
	err := p.conn.Read(p.collect)
	return p.events[:p.ready], err
}

func (p *poller) poll(fd uintptr) (done bool) {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), 0, 0, 0)
	if p.ready = int(n); errno != 0 {
		p.ready = 0
	}
	return p.ready > 0 || errno != 0 || p.impatient
}

// interrupt makes this wait and all later ones fail.
func (p *poller) interrupt() { _ = p.file.SetReadDeadline(time.Unix(1, 0)) }

func (p *poller) close() error { return errors.Join(p.file.Close(), unix.Close(p.timer)) }
