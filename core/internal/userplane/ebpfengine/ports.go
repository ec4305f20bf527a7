package ebpfengine

import (
	"sync"
	"sync/atomic"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
)

// ports gives each port that is open, or that a route has named, a cell for good.
type ports struct {
	cells *cells

	mu      sync.Mutex
	numbers map[userplane.Port]uint32
}

func (p *ports) cell(port userplane.Port) (uint32, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if number, ok := p.numbers[port]; ok {
		return number, nil
	}
	taken, err := p.cells.take(1)
	if err != nil {
		return 0, err
	}
	address, to := port.Address.Addr(), cell[bpfPort](p.cells, taken[0])
	*to = bpfPort{Number: port.Address.Port(), Version: versionOf(address), Encapsulation: uint8(bpfEncapsulationGTPU)}
	if port.Encapsulation == userplane.GRE {
		to.Encapsulation = uint8(bpfEncapsulationGRE)
	}
	to.Address.Bytes = addressBytes(address)
	p.numbers[port] = taken[0]
	return taken[0], nil
}

func (p *ports) open(port userplane.Port) error {
	number, err := p.cell(port)
	if err == nil {
		atomic.StoreUint32(&cell[bpfPort](p.cells, number).Open, 1)
	}
	return err
}
