package ebpfengine

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// With more CPUs than this, visiting each is no quicker than the kernel's own wait.
const mostVisits = 32

// awaitPackets returns once each packet that is in a program has left. The kernel
// waits for that, some tens of milliseconds, whenever a map of maps is written.
func (k *kernel) awaitPackets() {
	if err := k.objects.Barrier.Put(uint32(0), k.objects.Filler); err != nil {
		k.warn("cannot wait for the packets in the kernel", err)
	}
}

// awaitPacketsSoon is for a handover, whose downlink another node may be holding meanwhile. A CPU
// runs no thread between a program's start and its packet's leaving, so it is enough to have run on each.
func (k *kernel) awaitPacketsSoon() {
	if !visitEveryCPU() {
		k.awaitPackets()
	}
}

func visitEveryCPU() bool {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil || !canVisit(allowed.Count()) {
		return false
	}
	defer func() { _ = unix.SchedSetaffinity(0, &allowed) }() // It was allowed a moment ago.
	for cpu := range allowed.Count() {
		var only unix.CPUSet
		if only.Set(cpu); unix.SchedSetaffinity(0, &only) != nil {
			return false
		}
	}
	return true
}

// canVisit is false if the host has CPUs that we may not use, or a real-time kernel, which preempts programs.
func canVisit(allowed int) bool {
	online, _ := os.ReadFile("/sys/devices/system/cpu/online")
	_, notRealTime := os.Stat("/sys/kernel/realtime")
	return allowed <= mostVisits && notRealTime != nil && strings.TrimSpace(string(online)) == fmt.Sprint("0-", allowed-1)
}
