package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/anchorgate/anchorgate/core"
	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/sim/swu"
)

// stage is a lab, and the telling of what happens in it.
type stage struct {
	*lab.Lab
	out, log io.Writer
	ladder   ladder
	ike      ikeNotes
	keys     swu.KeyLog
	// drawn is the time of the last datagram on the ladder.
	drawn   time.Time
	closers []func() error
}

func newStage(l *lab.Lab, out, log io.Writer) *stage {
	return &stage{Lab: l, out: out, log: log, closers: []func() error{l.Close}}
}

func (s *stage) say(format string, arguments ...any) {
	_, _ = fmt.Fprintf(s.out, format+"\n", arguments...) // a closed pipe must not stop the clean-up
}

func (s *stage) atEnd(closer func() error) { s.closers = append(s.closers, closer) }

func (s *stage) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// startNode starts a node and introduces its plugin processes.
func (s *stage) startNode(ctx context.Context, title, name, config string) (*lab.Node, error) {
	file, err := s.WriteConfig(name, config)
	if err != nil {
		return nil, err
	}
	node, err := s.Start(ctx, file, s.log)
	if err != nil {
		return nil, fmt.Errorf("starting the %s: %w", title, err)
	}
	s.atEnd(node.Stop)
	plugins, err := node.Plugins(ctx)
	var processes []string
	for _, plugin := range plugins {
		processes = append(processes, fmt.Sprintf("%s (pid %d)", plugin.Name, plugin.PID))
	}
	s.say("%-7s runs %s", title, strings.Join(processes, ", "))
	return node, err
}

// draw adds the signalling that has been captured since the last call to the ladder.
func (s *stage) draw() {
	for _, datagram := range s.Capture.Datagrams() {
		if !datagram.Time.After(s.drawn) {
			continue
		}
		if label := describe(datagram, &s.ike); label != "" {
			s.say("%s", s.ladder.arrow(datagram.From.Addr(), datagram.To.Addr(), label))
			s.drawn = datagram.Time
		}
	}
}

func (s *stage) save(o options) error {
	if o.keys != "" {
		if err := errors.Join(os.MkdirAll(o.keys, 0o700), s.keys.Write(o.keys)); err != nil {
			return err
		}
	}
	if o.pcap == "" {
		return nil
	}
	var pcap bytes.Buffer
	datagrams := s.Capture.Datagrams()
	if err := errors.Join(lab.WritePcap(&pcap, datagrams), os.WriteFile(o.pcap, pcap.Bytes(), 0o644)); err != nil {
		return err
	}
	s.say("Saved %d packets in %s.", len(datagrams), o.pcap)
	return nil
}

// onlyConnection asks a node for the one connection that it should have.
func onlyConnection(ctx context.Context, node *lab.Node) (core.Connection, error) {
	var all []core.Connection
	for connection, err := range node.Connections(ctx) {
		if err != nil {
			return core.Connection{}, err
		}
		all = append(all, connection)
	}
	if len(all) != 1 {
		return core.Connection{}, fmt.Errorf("a node holds %d connections instead of one", len(all))
	}
	return all[0], nil
}

// await waits for something to happen.
func await[T any](ctx context.Context, what string, happens <-chan T) error {
	select {
	case <-happens:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for %s: %w", what, ctx.Err())
	}
}
