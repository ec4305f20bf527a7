package milenage

import (
	"crypto/subtle"
	"encoding/binary"
	"errors"
)

// ErrForged is a card's answer to a challenge that was made with other keys.
var ErrForged = errors.New("the challenge was not made with this card's keys")

// StaleError is a card's answer to a genuine challenge whose SQN is out of range.
type StaleError struct {
	AUTS [14]byte
}

func (*StaleError) Error() string { return "the challenge's sequence number is out of range" }

// Card is a USIM. It keeps one counter for all values of IND, which makes it as strict as any real card.
type Card struct {
	Keys
	// SQN is the highest that it has accepted.
	SQN uint64
}

// Answer checks a challenge (TS 33.102 6.3.3). Its error is [ErrForged] or a [StaleError].
func (c *Card) Answer(rand, autn [16]byte) (Result, error) {
	f := c.functions(rand)
	sqn := uint48(autn[:]) ^ f.anonymityKey()
	mac, _ := f.macs(sqn, binary.BigEndian.Uint16(autn[6:]))
	if subtle.ConstantTimeCompare(mac[:], autn[8:]) != 1 {
		return Result{}, ErrForged
	}
	if offered, own := sqn>>IndexBits, c.SQN>>IndexBits; offered <= own || offered-own > MaxJump {
		return Result{}, &StaleError{AUTS: f.auts(c.SQN)}
	}
	c.SQN = sqn
	return f.result(), nil
}

func (f functions) auts(sqn uint64) (auts [14]byte) {
	_, mac := f.macs(sqn, 0)
	binary.BigEndian.PutUint64(auts[:], (sqn^f.resyncAnonymityKey())<<16)
	copy(auts[6:], mac[:])
	return auts
}
