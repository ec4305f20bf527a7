package aka

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"encoding"
	"encoding/binary"
	"hash"
	"slices"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

// Keys come from a full authentication and last through the fast ones that follow it.
type Keys struct {
	Method eap.Type
	// Encryption is K_encr and Authentication is K_aut.
	Encryption, Authentication []byte
	// Master is MK with EAP-AKA and K_re with EAP-AKA'.
	Master []byte
}

// sessionKeys are new with every exchange.
type sessionKeys struct {
	msk, emsk []byte
}

const sessionKeyLength = 64

func splitSessionKeys(stream []byte) sessionKeys {
	return sessionKeys{msk: stream[:sessionKeyLength:sessionKeyLength], emsk: stream[sessionKeyLength : 2*sessionKeyLength]}
}

// BindToNetwork gives CK' and IK' (TS 33.402 A.2). On the network's side this
// is the job of whoever makes the vector, and must not be done again.
func BindToNetwork(ck, ik, autn [16]byte, networkName string) (ckPrime, ikPrime [16]byte) {
	const functionCode, sqnLength = 0x20, 6
	input := append([]byte{functionCode}, networkName...)
	input = binary.BigEndian.AppendUint16(input, uint16(len(networkName)))
	input = binary.BigEndian.AppendUint16(append(input, autn[:sqnLength]...), sqnLength)
	mac := hmac.New(sha256.New, slices.Concat(ck[:], ik[:]))
	mac.Write(input)
	sum := mac.Sum(nil)
	return [16]byte(sum[:16]), [16]byte(sum[16:])
}

// deriveKeys follows RFC 4187 section 7 and RFC 5448 section 3.3, where ck and ik are CK' and IK'.
func deriveKeys(method eap.Type, identity string, ck, ik []byte) (Keys, sessionKeys) {
	if method == eap.TypeAKAPrime {
		stream := prfPrime(slices.Concat(ik, ck), "EAP-AKA'"+identity, 80+2*sessionKeyLength)
		return Keys{method, stream[:16], stream[16:48], stream[48:80]}, splitSessionKeys(stream[80:])
	}
	master := sha1.Sum(slices.Concat([]byte(identity), ik, ck))
	stream := fips186(master, 32+2*sessionKeyLength)
	return Keys{method, stream[:16], stream[16:32], master[:]}, splitSessionKeys(stream[32:])
}

// renew gives the session keys of a fast re-authentication.
func (k Keys) renew(identity string, counter uint16, nonce []byte) sessionKeys {
	fresh := append(binary.BigEndian.AppendUint16([]byte(identity), counter), nonce...)
	if k.Method == eap.TypeAKAPrime {
		return splitSessionKeys(prfPrime(k.Master, "EAP-AKA' re-auth"+string(fresh), 2*sessionKeyLength))
	}
	return splitSessionKeys(fips186(sha1.Sum(append(fresh, k.Master...)), 2*sessionKeyLength))
}

func hashOf(method eap.Type) func() hash.Hash {
	if method == eap.TypeAKAPrime {
		return sha256.New
	}
	return sha1.New
}

// prfPrime is PRF' of RFC 5448 section 3.4.1, which is the expansion step of HKDF.
func prfPrime(key []byte, input string, length int) []byte {
	stream, err := hkdf.Expand(sha256.New, key, input, length)
	if err != nil {
		panic(err) // only for lengths far beyond the constants above
	}
	return stream
}

// fips186 is the generator of FIPS 186-2, change notice 1, as RFC 4187 appendix A gives it.
func fips186(key [sha1.Size]byte, length int) []byte {
	stream := make([]byte, 0, length+sha1.Size)
	for len(stream) < length {
		w := compress(key)
		stream = append(stream, w...)
		carry := 1
		for i := sha1.Size - 1; i >= 0; i-- {
			carry += int(key[i]) + int(w[i])
			key[i], carry = byte(carry), carry>>8
		}
	}
	return stream[:length]
}

// compress is the generator's function G: SHA-1's state after one block, without the final padding.
func compress(value [sha1.Size]byte) []byte {
	var block [sha1.BlockSize]byte
	copy(block[:], value[:])
	digest := sha1.New()
	digest.Write(block[:])
	// The saved form of a hash is kept stable: a tag of four bytes, then the state.
	saved, err := digest.(encoding.BinaryMarshaler).MarshalBinary()
	if err != nil {
		panic(err)
	}
	return saved[4 : 4+sha1.Size]
}
