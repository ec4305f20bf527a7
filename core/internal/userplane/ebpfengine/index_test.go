package ebpfengine

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTableIsAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		small, want := table{rows: make([]row, 2), bits: 1}, map[uint32]entry{}
		for range 200 {
			e := newEntry(rapid.Uint32Range(0, 30).Draw(t, "key"), rapid.Uint32Range(1, 3).Draw(t, "cell"))
			switch {
			case rapid.Bool().Draw(t, "remove"):
				if small.remove(e); want[e.key()] == e {
					delete(want, e.key())
				}
			case small.put(e):
				want[e.key()] = e
			case want[e.key()] != 0 || len(want) < rowEntries:
				t.Fatalf("no room for %x beside %x", e, want)
			}
		}
		large := table{rows: make([]row, 64), bits: 6}
		small.copyTo(&large)
		for key := range uint32(31) {
			if place := large.find(key); (place == nil) != (want[key] == 0) || place != nil && entry(place.Load()) != want[key] {
				t.Fatalf("key %d does not give %x", key, want[key])
			}
		}
	})
}
