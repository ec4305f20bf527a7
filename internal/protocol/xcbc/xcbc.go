// Package xcbc is AES-XCBC, as a MAC (RFC 3566) and as a PRF (RFC 4434).
package xcbc

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"hash"
)

// Size is the length of a sum, and of the MAC's key.
const Size = aes.BlockSize

type digest struct {
	k1     cipher.Block
	k2, k3 [Size]byte
	// state is the chaining value, xored with the first filled bytes of the next block.
	state  [Size]byte
	filled int
	// last is Sum's working block, kept here so that Sum does not allocate.
	last [Size]byte
}

// New returns AES-XCBC with an untruncated sum. As the PRF requires, the key
// may have any length; AES-XCBC-MAC-96 is the first 12 bytes under a key of Size.
func New(key []byte) hash.Hash {
	if len(key) > Size {
		shorten := New(nil)
		shorten.Write(key)
		key = shorten.Sum(nil)
	}
	var padded [Size]byte
	copy(padded[:], key)
	master := newCipher(padded)
	derive := func(constant byte) (k [Size]byte) {
		master.Encrypt(k[:], bytes.Repeat([]byte{constant}, Size))
		return k
	}
	return &digest{k1: newCipher(derive(1)), k2: derive(2), k3: derive(3)}
}

func newCipher(key [Size]byte) cipher.Block {
	block, _ := aes.NewCipher(key[:]) // Only a wrong length fails.
	return block
}

func (d *digest) Write(p []byte) (int, error) {
	// A full block waits for more input, since the last block is treated differently.
	for rest := p; len(rest) > 0; {
		if d.filled == Size {
			d.k1.Encrypt(d.state[:], d.state[:])
			d.filled = 0
		}
		n := subtle.XORBytes(d.state[d.filled:], d.state[d.filled:], rest)
		d.filled += n
		rest = rest[n:]
	}
	return len(p), nil
}

func (d *digest) Sum(b []byte) []byte {
	if d.filled == Size {
		subtle.XORBytes(d.last[:], d.state[:], d.k2[:])
	} else {
		subtle.XORBytes(d.last[:], d.state[:], d.k3[:])
		d.last[d.filled] ^= 0x80
	}
	d.k1.Encrypt(d.last[:], d.last[:])
	return append(b, d.last[:]...)
}

func (d *digest) Reset()         { d.state, d.filled = [Size]byte{}, 0 }
func (d *digest) Size() int      { return Size }
func (d *digest) BlockSize() int { return Size }
