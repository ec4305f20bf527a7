package ike

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"
	"slices"
)

// ErrSignature says that an AUTH payload was not made with the key.
var ErrSignature = errors.New("ike: bad signature")

// signatureHash is a hash of RFC 7427 section 7, with the algorithm identifiers of its appendix A.
type signatureHash struct {
	id         uint16
	hash       crypto.Hash
	rsa, ecdsa string
}

var signatureHashes = []signatureHash{
	{2, crypto.SHA256, "\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00", "\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02"},
	{3, crypto.SHA384, "\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0c\x05\x00", "\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03"},
	{4, crypto.SHA512, "\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0d\x05\x00", "\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x04"},
}

// prefix starts the data of an AUTH payload: the identifier, after its length.
func (h signatureHash) prefix(key crypto.PublicKey) []byte {
	identifier := h.ecdsa
	if _, isRSA := key.(*rsa.PublicKey); isRSA {
		identifier = h.rsa
	}
	return append([]byte{byte(len(identifier))}, identifier...)
}

// AddSignatureHashes announces RFC 7427 in an IKE_SA_INIT message.
func (b *Body) AddSignatureHashes() {
	var ids []byte
	for _, h := range signatureHashes {
		ids = append(ids, byte(h.id>>8), byte(h.id))
	}
	b.Add(SignatureHashAlgorithms, ids...)
}

// SignatureHashes gives the announced hashes that we have too.
func (b *Body) SignatureHashes() []crypto.Hash {
	notify := b.Find(SignatureHashAlgorithms)
	if notify == nil {
		return nil
	}
	var common []crypto.Hash
	for _, h := range signatureHashes {
		for r := (reader{data: notify.Data}); r.more(); {
			if r.uint16() == h.id {
				common = append(common, h.hash)
				break
			}
		}
	}
	return common
}

// classicMethod is how a key signs without RFC 7427.
func classicMethod(key crypto.PublicKey) (Method, crypto.Hash, error) {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return MethodRSA, crypto.SHA1, nil
	case *ecdsa.PublicKey:
		switch key.Params().BitSize {
		case 256:
			return MethodECDSA256, crypto.SHA256, nil
		case 384:
			return MethodECDSA384, crypto.SHA384, nil
		case 521:
			return MethodECDSA521, crypto.SHA512, nil
		}
	}
	return 0, 0, errors.New("only RSA keys and ECDSA keys on P-256, P-384 or P-521 can sign")
}

// Signer makes AUTH payloads with a private key.
type Signer struct {
	key    crypto.Signer
	method Method
	hash   crypto.Hash
}

// NewSigner takes an *rsa.PrivateKey or an *ecdsa.PrivateKey.
func NewSigner(key crypto.Signer) (*Signer, error) {
	method, hash, err := classicMethod(key.Public())
	if err != nil {
		return nil, err
	}
	return &Signer{key, method, hash}, nil
}

// Sign uses RFC 7427 if the peer announced any hashes, and otherwise the key's classic method.
func (s *Signer) Sign(octets []byte, announced []crypto.Hash) (*Proof, error) {
	if slices.Contains(announced, s.hash) {
		announced = []crypto.Hash{s.hash} // as strong as the curve
	}
	for _, h := range signatureHashes {
		if slices.Contains(announced, h.hash) {
			signature, err := s.key.Sign(rand.Reader, digest(h.hash, octets), h.hash)
			return &Proof{MethodSignature, append(h.prefix(s.key.Public()), signature...)}, err
		}
	}
	key, isECDSA := s.key.(*ecdsa.PrivateKey)
	if !isECDSA {
		signature, err := s.key.Sign(rand.Reader, digest(s.hash, octets), s.hash)
		return &Proof{s.method, signature}, err
	}
	first, second, err := ecdsa.Sign(rand.Reader, key, digest(s.hash, octets))
	if err != nil {
		return nil, err
	}
	size := (key.Params().BitSize + 7) / 8
	return &Proof{s.method, append(first.FillBytes(make([]byte, size)), second.FillBytes(make([]byte, size))...)}, nil
}

// Verify checks a signature of any kind that a [Signer] makes.
func (p *Proof) Verify(key crypto.PublicKey, octets []byte) error {
	method, hash, err := classicMethod(key)
	if err != nil {
		return err
	}
	signature := p.Data
	if p.Method == MethodSignature {
		i := slices.IndexFunc(signatureHashes, func(h signatureHash) bool { return bytes.HasPrefix(p.Data, h.prefix(key)) })
		if i < 0 {
			return fmt.Errorf("%w: unknown algorithm", ErrSignature)
		}
		hash, signature = signatureHashes[i].hash, p.Data[1+p.Data[0]:]
	} else if p.Method != method {
		return fmt.Errorf("%w: method %d does not fit the key", ErrSignature, p.Method)
	}
	if !verify(key, p.Method, hash, digest(hash, octets), signature) {
		return ErrSignature
	}
	return nil
}

func verify(key crypto.PublicKey, method Method, hash crypto.Hash, sum, signature []byte) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(key, hash, sum, signature) == nil
	case *ecdsa.PublicKey:
		if method == MethodSignature {
			return ecdsa.VerifyASN1(key, sum, signature)
		}
		half := len(signature) / 2
		return ecdsa.Verify(key, sum, new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
	}
	return false
}

func digest(hash crypto.Hash, octets []byte) []byte {
	h := hash.New()
	h.Write(octets)
	return h.Sum(nil)
}
