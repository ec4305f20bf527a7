package netspace

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/anchorgate/anchorgate/internal/outside"
)

// Daemon is a program that runs until it is stopped.
type Daemon struct {
	PID int
	// Stop sends SIGTERM, waits, and says how the program ended.
	Stop func() error

	log string
}

// Daemon starts a program whose output goes to a file. It is stopped when the test ends, at the latest.
func (s *Space) Daemon(log string, command *exec.Cmd) *Daemon {
	s.t.Helper()
	output, err := os.Create(log)
	if err == nil {
		defer output.Close()
		command.Stdout, command.Stderr = output, output
		err = s.Start(command)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	d := &Daemon{PID: command.Process.Pid, log: log, Stop: sync.OnceValue(func() error {
		defer time.AfterFunc(outside.Patience, func() { _ = command.Process.Kill() }).Stop()
		_ = command.Process.Signal(syscall.SIGTERM) // Wait tells of an earlier end
		return command.Wait()
	})}
	s.t.Cleanup(func() { _ = d.Stop() }) // for whoever has not asked
	return d
}

// Log is what the program has printed.
func (d *Daemon) Log() string {
	text, err := os.ReadFile(d.log)
	if err != nil {
		return fmt.Sprint(err)
	}
	return string(text)
}

// Dial connects from inside the namespace. The address must be numeric.
func (s *Space) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = s.Try(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Serves reports whether a URL in the namespace answers with 200.
func (s *Space) Serves(url string) bool {
	client := http.Client{Transport: &http.Transport{DialContext: s.Dial, DisableKeepAlives: true}, Timeout: outside.Patience}
	response, err := client.Get(url)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}
