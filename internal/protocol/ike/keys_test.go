package ike

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/big"
	"reflect"
	"slices"
	"testing"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(text)
	if err != nil {
		panic(err)
	}
	return b
}

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

func equal[T any](t failer, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func is(t failer, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// NIST's SP 800-135 sample for IKEv2 with SHA-256, as quoted in NSS's ike-sha256-vectors.h (6 to 8).
func TestKeyDerivationMatchesNIST(t *testing.T) {
	agreement := Agreement{
		Initiator: true, InitiatorNonce: unhex("3f302be1abcb28e1"), ResponderNonce: unhex("8c332ee006064c9b"),
		Secret: unhex("0f4d257d7a58fc4545c7d7a88119eee5d5c9690c5b4c989171d3abbfd99d1d29"),
	}
	material := unhex("0b137d669b0947d7d026d593f0305ad401ff0c471357d695778a9c7f4b4869ece98aca531188d16041b3bb936d2dbb3b" +
		"4993a6e768a809160de45d0283f273a6cdf6854379e31be72b8d3d1fa990cf9c5b015ca9f918a7df6253c958114a09d4" +
		"e1c19bdcd4db14b29d98db1a74ad405c588662c14a04d0d36aa4ab55e90f8986d12d4aad")
	equal(t, "SKEYSEED", PRFSHA256.initialSeed(agreement), unhex("5f00d1bd2c58ec224b1e6b71fa0f19a1faa7a193952c444411b47c1a9d8ba6fe"))

	sa := NewSA(Suite{Cipher: AES128CBC, Integrity: SHA1, PRF: PRFSHA256}, 0x40dac39e1e1a8640, 0x8619a1cf9a6e4c07, agreement)
	keys := slices.Concat(sa.DerivationKey, sa.Outbound.Integrity, sa.Inbound.Integrity,
		sa.Outbound.Encryption, sa.Inbound.Encryption, sa.initiatorAuthKey)
	equal(t, "SK_d, SK_ai, SK_ar, SK_ei, SK_er and SK_pi", keys[:len(material)], material)

	agreement.Secret = unhex("25f3b12d6f282739256e39bf54eda53b60ffcf379bb7bcc90c27b4c4c578616c")
	equal(t, "SKEYSEED of a rekey", sa.rekeySeed(agreement), unhex("2d63f6debc92048b4fef3889c4c99ca67d6496e0fac14a2bca9a2d6566ff2398"))
}

// The key and the result are the first case of RFC 4434 section 2.1.
func TestXCBCSeedTakesEightBytesOfEachNonce(t *testing.T) {
	seed := PRFXCBC.initialSeed(Agreement{
		InitiatorNonce: unhex("0001020304050607ffffffffffffffff"), ResponderNonce: unhex("08090a0b0c0d0e0fffffffffffffffff"),
		Secret: unhex("000102030405060708090a0b0c0d0e0f10111213"),
	})
	equal(t, "SKEYSEED", seed, unhex("47f51b4564966215b8985c63055ed308"))
}

func TestECPMatchesRFC5903(t *testing.T) {
	for _, v := range ecpVectors {
		for private, public := range map[string]string{v.initiatorPrivate: v.responderPublic, v.responderPrivate: v.initiatorPublic} {
			secret, err := (&KeyExchange{v.group, unhex(private)}).Secret(&KeyShare{v.group, unhex(public)})
			is(t, v.group.String(), err, nil)
			equal(t, v.group.String(), secret, unhex(v.secret))
		}
	}
}

func TestEveryGroupAgreesAndRefusesBadShares(t *testing.T) {
	for _, group := range Supported().Groups {
		exchange, share := NewKeyExchange(group)
		answer, theirs, err := group.Agree(share)
		is(t, group.String(), err, nil)
		ours, err := exchange.Secret(answer)
		is(t, group.String(), err, nil)
		equal(t, group.String(), ours, theirs)

		size := len(share.Data)
		bad := [][]byte{nil, share.Data[1:], append([]byte{0}, share.Data...), make([]byte, size)}
		if m, isMODP := groups[group].agreement.(modp); isMODP {
			one := big.NewInt(1)
			bad = append(bad, one.FillBytes(make([]byte, size)), new(big.Int).Sub(m.prime, one).Bytes(), m.prime.Bytes())
		} else if group != Curve25519 {
			bad = append(bad, bytes.Repeat([]byte{1}, size))
		}
		for _, data := range bad {
			_, err := exchange.Secret(&KeyShare{group, data})
			is(t, group.String(), err, ErrKeyShare)
		}
		_, err = exchange.Secret(nil)
		is(t, "no share", err, ErrKeyShare)
	}
}

// RFC 3526 and RFC 7296 B.2 define each prime as 2^n - 2^(n-64) - 1 + 2^64 * (floor(2^(n-130) pi) + k).
func TestPrimesFollowTheirFormula(t *testing.T) {
	const precision = 8192
	arctanOfInverse := func(x int64) *big.Int {
		sum, power := new(big.Int), new(big.Int).Lsh(big.NewInt(x), precision)
		for n := int64(1); power.Sign() != 0; n += 2 {
			power.Quo(power, big.NewInt(-x*x))
			sum.Sub(sum, new(big.Int).Quo(power, big.NewInt(n)))
		}
		return sum
	}
	pi := new(big.Int).Sub(new(big.Int).Lsh(arctanOfInverse(5), 4), new(big.Int).Lsh(arctanOfInverse(239), 2)) // Machin
	for group, f := range map[Group]struct{ n, k uint }{
		MODP1024: {1024, 129093}, MODP1536: {1536, 741804}, MODP2048: {2048, 124476}, MODP3072: {3072, 1690314},
		MODP4096: {4096, 240904}, MODP6144: {6144, 929484}, MODP8192: {8192, 4743158},
	} {
		one, want := big.NewInt(1), new(big.Int).Rsh(pi, precision-(f.n-130))
		want.Add(want, big.NewInt(int64(f.k))).Lsh(want, 64).Sub(want, one)
		want.Add(want, new(big.Int).Lsh(one, f.n)).Sub(want, new(big.Int).Lsh(one, f.n-64))
		equal(t, group.String(), groups[group].agreement.(modp).prime.Bytes(), want.Bytes())
	}
}
