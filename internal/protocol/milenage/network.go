package milenage

import (
	"crypto/subtle"
	"encoding/binary"
)

// An SQN has 48 bits: a counter, SEQ, above an index, IND (TS 33.102 Annex C).
const (
	// IndexBits is the usual size of IND.
	IndexBits = 5
	// MaxSEQ is the largest SEQ.
	MaxSEQ = 1<<(48-IndexBits) - 1
	// MaxJump is how far SEQ may be ahead of a card's before the card refuses it.
	MaxJump = 1 << 28
)

// SeparationBit in AMF marks a vector whose CK and IK are used only through derived keys.
const SeparationBit = 0x8000

// Result is what both ends compute from a challenge.
type Result struct {
	RES    [8]byte
	CK, IK [16]byte
}

// Challenge gives the AUTN that goes with a RAND, and what a genuine card makes of them (TS 33.102 6.3.2).
func (k Keys) Challenge(rand [16]byte, sqn uint64, amf uint16) (autn [16]byte, expected Result) {
	f := k.functions(rand)
	mac, _ := f.macs(sqn, amf)
	binary.BigEndian.PutUint64(autn[:], (sqn^f.anonymityKey())<<16|uint64(amf))
	copy(autn[8:], mac[:])
	return autn, f.result()
}

// CardSQN reads the card's highest SQN from its answer to a stale challenge (TS 33.102 6.3.5).
func (k Keys) CardSQN(rand [16]byte, auts [14]byte) (sqn uint64, authentic bool) {
	f := k.functions(rand)
	sqn = uint48(auts[:]) ^ f.resyncAnonymityKey()
	_, mac := f.macs(sqn, 0)
	if subtle.ConstantTimeCompare(mac[:], auts[6:]) != 1 {
		return 0, false
	}
	return sqn, true
}
