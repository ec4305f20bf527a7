package ike

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"math/big"
)

// Group is a Diffie-Hellman group.
type Group uint16

// The groups of RFC 7296 B.2, RFC 3526, RFC 5903 and RFC 8031.
const (
	NoGroup    Group = 0
	MODP1024   Group = 2
	MODP1536   Group = 5
	MODP2048   Group = 14
	MODP3072   Group = 15
	MODP4096   Group = 16
	MODP6144   Group = 17
	MODP8192   Group = 18
	ECP256     Group = 19
	ECP384     Group = 20
	ECP521     Group = 21
	Curve25519 Group = 31
)

// The exponents are as long as the larger estimate of RFC 3526 section 8 asks, or longer.
var groups = map[Group]struct {
	name string
	agreement
}{
	MODP1024:   {"modp1024", newMODP(prime1024, 256)},
	MODP1536:   {"modp1536", newMODP(prime1536, 256)},
	MODP2048:   {"modp2048", newMODP(prime2048, 320)},
	MODP3072:   {"modp3072", newMODP(prime3072, 424)},
	MODP4096:   {"modp4096", newMODP(prime4096, 480)},
	MODP6144:   {"modp6144", newMODP(prime6144, 544)},
	MODP8192:   {"modp8192", newMODP(prime8192, 624)},
	ECP256:     {"ecp256", curve{ecdh.P256(), uncompressed}},
	ECP384:     {"ecp384", curve{ecdh.P384(), uncompressed}},
	ECP521:     {"ecp521", curve{ecdh.P521(), uncompressed}},
	Curve25519: {"curve25519", curve{ecdh.X25519(), ""}},
}

// ErrKeyShare says that the peer's public value is missing, or is no member of the group.
var ErrKeyShare = errors.New("ike: bad key share")

// Weak reports whether the group is too small to be on by default.
func (g Group) Weak() bool { return g == MODP1024 || g == MODP1536 }

func (g Group) String() string { return nameOr(groups[g].name, "group", uint16(g)) }

func (g Group) marshal() []byte { return binary.BigEndian.AppendUint16(nil, uint16(g)) }

// KeyExchange is one end's secret in one exchange.
type KeyExchange struct {
	Group   Group  `json:"group"`
	Private []byte `json:"private"`
}

// NewKeyExchange makes a secret in a supported group, and the share to send.
func NewKeyExchange(group Group) (*KeyExchange, *KeyShare) {
	private, public := groups[group].generate()
	return &KeyExchange{group, private}, &KeyShare{group, public}
}

// Secret gives g^ir.
func (k *KeyExchange) Secret(peer *KeyShare) ([]byte, error) {
	if k == nil || peer.group() != k.Group {
		return nil, ErrKeyShare
	}
	secret, err := groups[k.Group].agree(k.Private, peer.Data)
	if err != nil {
		return nil, ErrKeyShare
	}
	return secret, nil
}

// Agree answers a share in the chosen group with ours, and gives g^ir. For [NoGroup] it gives neither.
func (g Group) Agree(peer *KeyShare) (*KeyShare, []byte, error) {
	if g == NoGroup {
		return nil, nil, nil
	}
	exchange, share := NewKeyExchange(g)
	secret, err := exchange.Secret(peer)
	return share, secret, err
}

type agreement interface {
	generate() (private, public []byte)
	agree(private, peer []byte) ([]byte, error)
}

// uncompressed starts a NIST point in the standard library, but not in IKE.
const uncompressed = "\x04"

type curve struct {
	ecdh.Curve
	prefix string
}

func (c curve) generate() (private, public []byte) {
	key, err := c.GenerateKey(rand.Reader)
	if err != nil {
		panic(err) // the system's generator never returns an error
	}
	return key.Bytes(), key.PublicKey().Bytes()[len(c.prefix):]
}

func (c curve) agree(private, peer []byte) ([]byte, error) {
	theirs, err := c.NewPublicKey(append([]byte(c.prefix), peer...))
	if err != nil {
		return nil, err
	}
	ours, err := c.NewPrivateKey(private)
	if err != nil {
		return nil, err
	}
	return ours.ECDH(theirs)
}

// modp is not constant-time, which is tolerable because no exponent serves twice.
type modp struct {
	prime        *big.Int
	exponentBits int
}

func newMODP(hex string, exponentBits int) modp {
	prime, _ := new(big.Int).SetString(hex, 16)
	return modp{prime, exponentBits}
}

func (m modp) generate() (private, public []byte) {
	private = random(m.exponentBits / 8)
	private[0] |= 0x80
	return private, m.power(big.NewInt(2), private)
}

// agree refuses 0, 1 and p-1, which is all that a safe prime needs (RFC 6989 2.1).
func (m modp) agree(private, peer []byte) ([]byte, error) {
	one, value := big.NewInt(1), new(big.Int).SetBytes(peer)
	if len(peer) != m.prime.BitLen()/8 || value.Cmp(one) <= 0 || value.Cmp(new(big.Int).Sub(m.prime, one)) >= 0 {
		return nil, ErrKeyShare
	}
	return m.power(value, private), nil
}

func (m modp) power(base *big.Int, exponent []byte) []byte {
	result := new(big.Int).Exp(base, new(big.Int).SetBytes(exponent), m.prime)
	return result.FillBytes(make([]byte, m.prime.BitLen()/8))
}
