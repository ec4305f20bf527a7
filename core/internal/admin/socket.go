package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// listenPrivately makes a socket that only its owner may open, in place of any that a dead node left.
func listenPrivately(ctx context.Context, path string) (listener net.Listener, err error) {
	if conn, err := dial(ctx, path); err == nil {
		return nil, errors.Join(errors.New("another node is running with this config"), conn.Close())
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	// Linux gives the file the socket's own mode, so it is never open to others, even briefly.
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) (err error) {
		controlErr := socket.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	err = byShortPath(path, func(short string) error {
		listener, err = config.Listen(ctx, "unix", short)
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(false) // the short path no longer leads there
	return listener, nil
}

func dial(ctx context.Context, path string) (conn net.Conn, err error) {
	err = byShortPath(path, func(short string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", short)
		return err
	})
	return conn, err
}

// byShortPath gets round the limit of 107 bytes on a socket's path.
func byShortPath(path string, use func(short string) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
