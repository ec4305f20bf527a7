package ebpfengine

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// share makes an array, puts it in a place of a map of maps, and maps it into this
// process. It takes milliseconds, since the kernel then waits for running programs.
func share(outer *ebpf.Map, place uint32, spec *ebpf.MapSpec) ([]byte, error) {
	array, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	// The place and the mapping keep it.
	defer func() { _ = array.Close() }()
	memory, err := unix.Mmap(array.FD(), 0, int(spec.MaxEntries*spec.ValueSize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map an array: %w", err)
	}
	if err := outer.Put(place, array); err != nil {
		return nil, errors.Join(err, unix.Munmap(memory))
	}
	return memory, nil
}
