package subscribers

import (
	"context"
	"encoding/binary"
	"sync"

	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

const (
	// blockSize is how many values of SEQ one write reserves, and so the most
	// that a restart skips. A card allows a jump of millions.
	blockSize = 32
	// A record is this version byte and then the highest SEQ reserved, in eight bytes.
	recordVersion = 1
	recordLength  = 9
)

// sequences hands out each SIM's sequence numbers (TS 33.102 Annex C). One is
// used only after the core has stored a reservation that covers it.
type sequences struct {
	core pb.CoreClient

	mu     sync.Mutex
	byIMSI map[string]*counter // only SIMs that are or were listed, and have been used
}

// counter is one SIM's SEQ. Its lock is held while the core is called.
type counter struct {
	mu             sync.Mutex
	loaded         bool
	last, reserved uint64
}

func newSequences(core pb.CoreClient) *sequences {
	return &sequences{core: core, byIMSI: map[string]*counter{}}
}

// next gives a fresh SQN. It is above first for a SIM that has no record, and
// one that the card accepts if the card has reported its own.
func (s *sequences) next(ctx context.Context, imsi string, first uint64, reported *uint64) (uint64, error) {
	c := s.counterOf(imsi)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.loaded {
		reserved, err := s.read(ctx, imsi, first>>milenage.IndexBits)
		if err != nil {
			return 0, err
		}
		c.loaded, c.last, c.reserved = true, reserved, reserved
	}
	seq := c.last + 1
	if reported != nil {
		seq = acceptable(seq, *reported>>milenage.IndexBits)
	}
	if seq > milenage.MaxSEQ {
		return 0, pb.Errorf(pb.Cause_CAUSE_DENIED, "the SIM has used up its sequence numbers")
	}
	if seq > c.reserved || seq <= c.last {
		reserved := min(seq+blockSize-1, milenage.MaxSEQ)
		if err := s.write(ctx, imsi, reserved); err != nil {
			c.loaded = false // the write may have happened all the same
			return 0, err
		}
		c.reserved = reserved
	}
	c.last = seq
	// IND goes round, so that a card with a slot for each takes concurrent challenges in any order.
	return seq<<milenage.IndexBits | seq%(1<<milenage.IndexBits), nil
}

// acceptable keeps the network's next SEQ if the card would take it, and otherwise
// follows the card (TS 33.102 6.3.5). So it steps back only from beyond the card's reach.
func acceptable(next, card uint64) uint64 {
	if next > card && next-card <= milenage.MaxJump && next <= milenage.MaxSEQ {
		return next
	}
	return card + 1
}

func (s *sequences) counterOf(imsi string) *counter {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byIMSI[imsi] == nil {
		s.byIMSI[imsi] = &counter{}
	}
	return s.byIMSI[imsi]
}

func recordKey(imsi string) string { return "sqn/" + imsi }

func (s *sequences) read(ctx context.Context, imsi string, otherwise uint64) (uint64, error) {
	stored, err := s.core.Get(ctx, &pb.GetRequest{Key: recordKey(imsi)})
	switch record := stored.GetValue(); {
	case err != nil:
		return 0, err
	case len(record) == 0:
		return otherwise, nil
	case len(record) != recordLength || record[0] != recordVersion:
		return 0, pb.Errorf(pb.Cause_CAUSE_UNSUPPORTED, "the stored SQN of IMSI %s has a format that this version cannot read", imsi)
	default:
		return binary.BigEndian.Uint64(record[1:]), nil
	}
}

func (s *sequences) write(ctx context.Context, imsi string, reserved uint64) error {
	record := binary.BigEndian.AppendUint64([]byte{recordVersion}, reserved)
	_, err := s.core.Put(ctx, &pb.PutRequest{Entries: []*pb.Entry{{Key: recordKey(imsi), Value: record}}})
	return err
}
