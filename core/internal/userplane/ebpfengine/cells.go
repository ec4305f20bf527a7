package ebpfengine

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	cellSize   = int(bpfSizesCELL_SIZE)
	chunkCells = int(bpfSizesCHUNK_CELLS)
	// cellsPerRoute is what the average route may take. One with a bearer and a tunnel takes 4.
	cellsPerRoute = 16
)

var errFull = errors.New("the eBPF tables are full")

type chunk [chunkCells][cellSize]byte

// cells is the memory that holds the records. It grows by chunks, and never shrinks.
type cells struct {
	outer *ebpf.Map
	spec  *ebpf.MapSpec
	// chunks has a place for each that there may be.
	chunks []atomic.Pointer[chunk]
	// chores asks for a call of tidy.
	chores chan struct{}

	// growing is taken before mu, and guards count.
	growing sync.Mutex
	count   int

	mu sync.Mutex
	// A packet may still be reading the cells that are cooling.
	unused, cooling []uint32
}

func chunksFor(routes int) int { return routes/(chunkCells/cellsPerRoute) + 1 }

func newCells(outer *ebpf.Map, spec *ebpf.MapSpec) (*cells, error) {
	c := &cells{outer: outer, spec: spec, chunks: make([]atomic.Pointer[chunk], outer.MaxEntries()), chores: make(chan struct{}, 1)}
	return c, c.reserve(1)
}

// cell gives a cell as the type that it is used for.
func cell[T bpfRoute | bpfBearer | bpfTunnel | bpfFilter | bpfPort](c *cells, number uint32) *T {
	return (*T)(unsafe.Pointer(&c.chunks[int(number)/chunkCells].Load()[int(number)%chunkCells]))
}

// take gives cells whose content is left over from earlier use.
func (c *cells) take(n int) ([]uint32, error) {
	for {
		if taken := c.tryTake(n); taken != nil {
			return taken, nil
		}
		if err := c.reserve(n); err != nil {
			return nil, err
		}
	}
}

func (c *cells) tryTake(n int) []uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := len(c.unused) - n
	if left < chunkCells/2 {
		c.askForChores()
	}
	if left < 0 {
		return nil
	}
	taken := append([]uint32(nil), c.unused[left:]...)
	c.unused = c.unused[:left]
	return taken
}

func (c *cells) free(numbers []uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cooling = append(c.cooling, numbers...)
	c.askForChores()
}

func (c *cells) askForChores() {
	select {
	case c.chores <- struct{}{}:
	default:
	}
}

// reserve adds a chunk, unless that many cells are unused.
func (c *cells) reserve(n int) error {
	c.growing.Lock()
	defer c.growing.Unlock()
	c.mu.Lock()
	enough := len(c.unused) >= n
	c.mu.Unlock()
	if enough {
		return nil
	}
	if c.count == len(c.chunks) {
		return errFull
	}
	memory, err := share(c.outer, uint32(c.count), c.spec)
	if err != nil {
		return fmt.Errorf("grow the eBPF tables: %w", err)
	}
	c.chunks[c.count].Store((*chunk)(unsafe.Pointer(&memory[0])))
	first := c.count * chunkCells
	c.count++

	c.mu.Lock()
	defer c.mu.Unlock()
	for number := first + chunkCells - 1; number >= max(first, 1); number-- { // Cell 0 stands for none.
		c.unused = append(c.unused, uint32(number))
	}
	return nil
}

// tidy does the slow work ahead of need: it takes freed cells back, and grows.
func (c *cells) tidy(awaitPackets func()) {
	c.mu.Lock()
	freed := c.cooling
	c.cooling = nil
	c.mu.Unlock()
	if len(freed) > 0 {
		awaitPackets()
		c.mu.Lock()
		c.unused = append(c.unused, freed...)
		c.mu.Unlock()
	}
	_ = c.reserve(chunkCells / 2) // If it matters, take tries again and reports the error.
}

func (c *cells) Close() (err error) {
	for i := range c.count {
		err = errors.Join(err, unix.Munmap(unsafe.Slice(&c.chunks[i].Load()[0][0], chunkCells*cellSize)))
	}
	return err
}
