package goengine

import (
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/anchorgate/anchorgate/internal/protocol/esp"
	"github.com/anchorgate/anchorgate/internal/protocol/gre"
	"github.com/anchorgate/anchorgate/internal/protocol/gtpu"
)

const (
	maxPacket = 0xffff
	headroom  = max(esp.MaxHeadroom, gtpu.HeaderLen, gre.HeaderLen, virtioHeaderLen)
	tailroom  = esp.MaxTailroom
	// slotSize holds any packet, and so also what the kernel coalesces. It is a whole number of cache lines.
	slotSize = (headroom + maxPacket + tailroom + 63) &^ 63
)

// frame is a packet with room around it, so that it can be wrapped in place.
type frame struct {
	buffer     []byte
	start, end int
	// peer is where the frame came from, and later where it goes.
	peer netip.AddrPort
	dscp uint8
}

// newFrame copies a packet into memory of its own.
func newFrame(packet []byte) frame {
	f := frame{buffer: make([]byte, headroom+len(packet)+tailroom), start: headroom}
	f.end = f.start + copy(f.buffer[headroom:], packet)
	return f
}

func (f *frame) bytes() []byte { return f.buffer[f.start:f.end] }

// become moves the frame's ends to those of b, which must be a slice of its buffer.
func (f *frame) become(b []byte) {
	f.start = cap(f.buffer) - cap(b)
	f.end = f.start + len(b)
}

// batch is the memory that a worker receives into. It is mapped outside the
// heap: few of its pages are ever touched, and the collector should not count the rest.
type batch struct {
	memory []byte
	frames []frame
}

func newBatch(size int) (*batch, error) {
	memory, err := unix.Mmap(-1, 0, size*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("packet buffers: %w", err)
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // A kernel without huge pages refuses this.
	b := &batch{memory: memory, frames: make([]frame, size)}
	for i := range b.frames {
		b.frames[i].buffer = memory[i*slotSize : (i+1)*slotSize : (i+1)*slotSize]
	}
	return b, nil
}

func (b *batch) free() { _ = unix.Munmap(b.memory) }
