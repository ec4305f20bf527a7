package goengine

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/userplane"
	"github.com/anchorgate/anchorgate/internal/protocol/esp"
)

// How often one tunnel may raise an event. The limits are per tunnel so that no device can use up another's.
const (
	peerMovedInterval   = 100 * time.Millisecond
	sequenceLowInterval = time.Second
)

// association is a tunnel's pair of ESP SAs.
type association struct {
	sender   *esp.Sender
	receiver *esp.Receiver
	// fingerprint tells whether a later route brings the same keys.
	fingerprint [sha256.Size]byte
	// sequence is the last number sent.
	sequence               uint32
	peerMoved, sequenceLow bucket
}

// associationFor returns the SAs that a tunnel had if its keys are the same, and otherwise new ones.
func associationFor(keys *userplane.ESPKeys, old *tunnel) (*association, error) {
	in := esp.Keys{Encryption: keys.Encryption, Integrity: keys.Integrity, Key: keys.ReceiveKey, IntegrityKey: keys.ReceiveIntegrityKey}
	out := esp.Keys{Encryption: keys.Encryption, Integrity: keys.Integrity, Key: keys.SendKey, IntegrityKey: keys.SendIntegrityKey}
	fingerprint := sha256.Sum256(fmt.Appendf(nil, "%x %x", in, out))
	if old != nil && old.sa != nil && old.sa.fingerprint == fingerprint {
		return old.sa, nil
	}
	receiver, err := esp.NewReceiver(in)
	if err != nil {
		return nil, err
	}
	sender, err := esp.NewSender(out)
	if err != nil {
		return nil, err
	}
	return &association{sender: sender, receiver: receiver, fingerprint: fingerprint, sequence: keys.SequenceUsed}, nil
}
