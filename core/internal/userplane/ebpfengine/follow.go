package ebpfengine

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// settleTime lets a run of changes gather.
const settleTime = 20 * time.Millisecond

// follow calls update now, and again whenever a netlink group tells of a change.
func (k *kernel) follow(protocol int, group uint32, update func() error) error {
	changes, err := subscribe(protocol, group)
	if err != nil {
		return err
	}
	k.running.Go(func() {
		<-k.stop
		_ = changes.Close()
	})
	if err := update(); err != nil {
		return err
	}
	k.running.Go(func() {
		for awaitChanges(changes) {
			if err := k.inNamespace(update); err != nil {
				k.warn("cannot follow a change to the host's network", err)
			}
		}
	})
	return nil
}

func subscribe(protocol int, group uint32) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: group}); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// awaitChanges is false once the socket is closed. What a message says does not matter, so neither does losing one.
func awaitChanges(changes *os.File) bool {
	var message [1]byte
	_ = changes.SetReadDeadline(time.Time{})
	_, err := changes.Read(message[:])
	_ = changes.SetReadDeadline(time.Now().Add(settleTime))
	for err == nil || errors.Is(err, unix.ENOBUFS) {
		_, err = changes.Read(message[:])
	}
	return errors.Is(err, os.ErrDeadlineExceeded)
}
