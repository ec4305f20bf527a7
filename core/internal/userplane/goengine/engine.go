// Package goengine runs the routing model in user space.
//
// Each port, and SGi, has a worker that takes a batch of packets through these
// stages in place, and then sends it:
//
//	receive.go   match a tunnel or an address, and decapsulate
//	forward.go   check the addresses, pick bearer and tunnel, police and count
//	transmit.go  fit the MTU, encapsulate and mark
//
// Locks are taken in this order: engine.mu, worker.mu, route.mu, and then one
// of table.mu and a link's own.
package goengine

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

type engine struct {
	options userplane.Options
	started time.Time
	sgi     link // Nil on a node that anchors nothing.
	table   table
	// heldBytes is the size of all routes' downlink buffers.
	heldBytes atomic.Int64
	// ports maps userplane.Port to *port. It only grows.
	ports sync.Map
	// open and workers are replaced, never changed, so that they can be read without a lock.
	open    atomic.Pointer[[]userplane.Port]
	workers atomic.Pointer[[]*worker]
	stop    chan struct{}
	running sync.WaitGroup

	// mu orders changes. The packet path never takes it.
	mu       sync.Mutex
	closed   bool
	links    []link
	schedule schedule
	// own sends what no arriving packet causes: held packets and unsolicited advertisements.
	own *worker
}

// port is a userplane.Port that is open, or that a route has named.
type port struct {
	userplane.Port
	socket atomic.Pointer[socket]
}

// New starts an engine.
func New(options userplane.Options) (userplane.Engine, error) {
	e := &engine{options: options, started: time.Now(), table: newTable(), stop: make(chan struct{})}
	e.own = newWorker(e)
	e.open.Store(new([]userplane.Port))
	e.workers.Store(&[]*worker{e.own})
	if options.SGi != nil {
		var err error
		if e.sgi, err = openSGi(options.SGi); err != nil {
			return nil, fmt.Errorf("SGi: %w", err)
		}
		if err := e.serve(e.sgi, (*worker).fromSGi); err != nil {
			return nil, err
		}
	}
	e.running.Go(e.advertisePeriodically)
	return e, nil
}

// now is a monotonic clock that is small to keep.
func (e *engine) now() time.Duration { return time.Since(e.started) }

func (e *engine) port(name userplane.Port) *port {
	p, ok := e.ports.Load(name)
	if !ok {
		p, _ = e.ports.LoadOrStore(name, &port{Port: name})
	}
	return p.(*port)
}

func (e *engine) Open(name userplane.Port) error {
	if err := checkPort(name); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return net.ErrClosed
	}
	p := e.port(name)
	if p.socket.Load() != nil {
		return nil
	}
	s, err := openPort(name, e.options.Capture)
	if err != nil {
		return err
	}
	receive := receivers[name.Encapsulation]
	// An answer to the very first packet must find the socket.
	p.socket.Store(s)
	if err = e.serve(s, func(w *worker, f *frame) { receive(w, p, f) }); err != nil {
		p.socket.Store(nil)
		return err
	}
	open := append([]userplane.Port{name}, *e.open.Load()...)
	e.open.Store(&open)
	return nil
}

// serve gives a link a worker. The engine then owns the link, even on an error.
func (e *engine) serve(l link, handle func(*worker, *frame)) error {
	in, err := newBatch(l.batchSize())
	if err != nil {
		return errors.Join(err, l.Close())
	}
	w := newWorker(e)
	workers := append([]*worker{w}, *e.workers.Load()...)
	e.workers.Store(&workers)
	e.links = append(e.links, l)
	e.running.Go(func() {
		defer in.free()
		w.run(l, in, handle)
	})
	return nil
}

func (e *engine) Send(from userplane.Port, to netip.AddrPort, payload []byte) error {
	s := e.port(from).socket.Load()
	if s == nil {
		return fmt.Errorf("port %s is not open", from.Address)
	}
	return s.sendControl(to, payload)
}

func (e *engine) Apply(model userplane.Route) error {
	replaced, err := e.apply(&model)
	if replaced {
		e.awaitBatches()
	}
	return err
}

func (e *engine) apply(model *userplane.Route) (replaced bool, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return false, net.ErrClosed
	}
	r := e.table.byID(model.ID)
	if replaced = r != nil; !replaced {
		r = &route{id: model.ID}
	}
	next, err := e.compile(model, &r.plan)
	if err == nil {
		err = e.table.checkFree(r, &next)
	}
	if err != nil {
		return false, fmt.Errorf("route %d: %w", model.ID, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	advertised := r.advertising()
	e.table.put(r, &next)
	r.adopt(&next)
	// These leave before the route is unlocked, so that nothing overtakes them.
	e.own.now = e.now()
	if r.advertising() != advertised {
		e.restartAdvertising(r)
	}
	e.own.releaseHeld(r)
	e.own.flush()
	return replaced, nil
}

func (e *engine) Remove(id uint64) {
	if e.remove(id) {
		e.awaitBatches()
	}
}

func (e *engine) remove(id uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := e.table.byID(id)
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e.table.remove(r)
	e.schedule.cancel(r)
	e.own.discardHeld(r)
	// A worker that has already found the route will find that it matches nothing.
	r.plan = plan{}
	return true
}

// awaitBatches returns once the packets that workers have taken in have left.
func (e *engine) awaitBatches() {
	for _, w := range *e.workers.Load() {
		w.awaitBatch()
	}
}

func (e *engine) Usage(id uint64) (userplane.Usage, bool) {
	r := e.table.byID(id)
	if r == nil {
		return userplane.Usage{}, false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.usage(), true
}

func (e *engine) Counters() map[string]uint64 {
	totals := make(map[string]uint64, len(counterNames))
	for _, w := range *e.workers.Load() {
		for c, name := range counterNames {
			totals[name] += w.counters[c].Load()
		}
	}
	return totals
}

func (e *engine) Close() error {
	var err error
	e.mu.Lock()
	if !e.closed {
		e.closed = true
		close(e.stop)
		for _, l := range e.links {
			err = errors.Join(err, l.Close())
		}
	}
	e.mu.Unlock()
	e.running.Wait()
	return err
}
