// Package milenage runs the UMTS authentication and key agreement of TS 33.102
// with the Milenage functions of TS 35.206, as the network and as the card.
package milenage

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
)

// Keys are the secrets that a card shares with its home network.
type Keys struct {
	K, OPc [16]byte
}

// KeysFromOP derives a card's OPc from the operator's OP (TS 35.206 4.1).
func KeysFromOP(k, op [16]byte) Keys {
	return Keys{K: k, OPc: xor(encrypt(newCipher(k), op), op)}
}

// functions are f1 to f5* for one RAND.
type functions struct {
	cipher    cipher.Block
	opc, temp [16]byte
}

func (k Keys) functions(rand [16]byte) functions {
	block := newCipher(k.K)
	return functions{cipher: block, opc: k.OPc, temp: encrypt(block, xor(rand, k.OPc))}
}

// macs gives f1 and f1*.
func (f functions) macs(sqn uint64, amf uint16) (network, resync [8]byte) {
	var in [16]byte
	binary.BigEndian.PutUint64(in[:], sqn<<16|uint64(amf))
	copy(in[8:], in[:8])
	out := xor(encrypt(f.cipher, xor(f.temp, rotate(xor(in, f.opc), 8))), f.opc)
	return [8]byte(out[:8]), [8]byte(out[8:])
}

// result gives f2, f3 and f4.
func (f functions) result() Result {
	out2 := f.out(0, 1)
	return Result{RES: [8]byte(out2[8:]), CK: f.out(4, 2), IK: f.out(8, 4)}
}

// anonymityKey is f5.
func (f functions) anonymityKey() uint64 {
	out2 := f.out(0, 1)
	return uint48(out2[:])
}

// resyncAnonymityKey is f5*.
func (f functions) resyncAnonymityKey() uint64 {
	out5 := f.out(12, 8)
	return uint48(out5[:])
}

// out gives one of OUT2 to OUT5, from its rotation in bytes and its constant.
func (f functions) out(rotation int, constant byte) [16]byte {
	in := rotate(xor(f.temp, f.opc), rotation)
	in[15] ^= constant
	return xor(encrypt(f.cipher, in), f.opc)
}

func newCipher(key [16]byte) cipher.Block {
	block, _ := aes.NewCipher(key[:]) // fails only for another key size
	return block
}

func encrypt(block cipher.Block, in [16]byte) [16]byte {
	block.Encrypt(in[:], in[:])
	return in
}

func xor(a, b [16]byte) [16]byte {
	subtle.XORBytes(a[:], a[:], b[:])
	return a
}

func rotate(in [16]byte, bytes int) (out [16]byte) {
	n := copy(out[:], in[bytes:])
	copy(out[n:], in[:bytes])
	return out
}

// uint48 reads the first six of at least eight bytes.
func uint48(b []byte) uint64 {
	return binary.BigEndian.Uint64(b) >> 16
}
