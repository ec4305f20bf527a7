package xcbc

import (
	"bytes"
	"encoding/hex"
	"testing"

	"pgregory.net/rapid"
)

func counting(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return b
}

func TestPublishedVectors(t *testing.T) {
	for _, c := range []struct {
		key, message []byte
		sum          string
	}{
		// RFC 3566 4.6.
		{counting(16), nil, "75f0251d528ac01c4573dfd584d79f29"},
		{counting(16), counting(3), "5b376580ae2f19afe7219ceef172756f"},
		{counting(16), counting(16), "d2a246fa349b68a79998a4394ff7a263"},
		{counting(16), counting(20), "47f51b4564966215b8985c63055ed308"},
		{counting(16), counting(32), "f54f0ec8d2b9f3d36807734bd5283fd4"},
		{counting(16), counting(34), "becbb3bccdb518a30677d5481fb6b4d8"},
		{counting(16), make([]byte, 1000), "f0dafee895db30253761103b5d84528f"},
		// RFC 4434 2.1.
		{counting(10), counting(20), "0fa087af7d866e7653434e602fdde835"},
		{append(counting(16), 0xed, 0xcb), counting(20), "8cd3c93ae598a9803006ffb67c40e9e4"},
	} {
		h := New(c.key)
		h.Write(c.message)
		if got := hex.EncodeToString(h.Sum(nil)); got != c.sum {
			t.Errorf("key of %d, message of %d: got %s, want %s", len(c.key), len(c.message), got, c.sum)
		}
	}
}

func TestSumDoesNotDependOnHowInputIsSplit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		parts := rapid.SliceOf(rapid.SliceOf(rapid.Byte())).Draw(t, "parts")
		h := New(counting(Size))
		for _, part := range parts {
			h.Write(part)
			h.Sum(nil)
		}
		split := h.Sum(nil)
		h.Reset()
		h.Write(bytes.Join(parts, nil))
		if whole := h.Sum(nil); !bytes.Equal(split, whole) {
			t.Fatalf("in parts %x, whole %x", split, whole)
		}
	})
}
