package ike

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"encoding/binary"
	"errors"
	"slices"
)

// ErrIntegrity says that a message was not protected with the SA's keys.
var ErrIntegrity = errors.New("ike: integrity check failed")

const (
	gcmIVLen         = 8
	fragmentFieldLen = 4
)

// piece is the content of an SK payload, or of an SKF payload if total is set.
type piece struct {
	first         payloadType
	number, total uint16
	plain         []byte
}

func (s Suite) layout() (ivLen, blockLen, icvLen int) {
	if s.Cipher.AEAD() {
		return gcmIVLen, 1, gcmICVLens[s.Cipher.ID]
	}
	return aes.BlockSize, aes.BlockSize, integrities[s.Integrity].icvLen
}

// capacity is how much plain text fits a fragment of a given size.
func (s Suite) capacity(size int) int {
	ivLen, blockLen, icvLen := s.layout()
	room := size - headerLen - elementHeaderLen - fragmentFieldLen - ivLen - icvLen
	return max(room/blockLen*blockLen-1, 1)
}

// seal makes a message of one piece (RFC 7296 3.14, RFC 5282). The IV is
// random even with GCM, so that no restart can repeat one; an SA sends too few messages for a collision.
func (s Suite) seal(keys Keys, header Header, p piece) []byte {
	ivLen, blockLen, icvLen := s.layout()
	padLen := blockLen - 1 - len(p.plain)%blockLen
	text := slices.Concat(p.plain, make([]byte, padLen), []byte{byte(padLen)})

	kind, fields := payloadEncrypted, []byte(nil)
	if p.total > 0 {
		kind, fields = payloadFragment, binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, p.number), p.total)
	}
	length := elementHeaderLen + len(fields) + ivLen + len(text) + icvLen
	front := binary.BigEndian.AppendUint16(append(header.marshal(kind, length), byte(p.first), 0), uint16(length))
	front = append(front, fields...)

	iv := random(ivLen)
	if s.Cipher.AEAD() {
		aead, salt := s.gcm(keys)
		return slices.Concat(front, iv, aead.Seal(nil, slices.Concat(salt, iv), text, front))
	}
	cipher.NewCBCEncrypter(newAES(keys.Encryption), iv).CryptBlocks(text, text)
	packet := append(append(front, iv...), text...)
	return append(packet, integrities[s.Integrity].sum(keys.Integrity, packet)[:icvLen]...)
}

// open checks and decrypts a message whose header has been read. Payloads
// outside the protected one are skipped: no exchange has any.
func (s Suite) open(keys Keys, packet []byte) (piece, error) {
	var p piece
	r, content := reader{data: packet[headerLen:]}, &reader{}
	kind := payloadNone
	for p.first = firstPayload(packet); kind != payloadEncrypted && kind != payloadFragment; {
		kind = p.first
		var next uint8
		next, _, content = r.element()
		p.first = payloadType(next)
		if r.failed || kind == payloadNone {
			return p, ErrIntegrity
		}
	}
	if kind == payloadFragment {
		p.number, p.total = content.uint16(), content.uint16()
		r.require(p.number > 0 && p.number <= p.total)
	}
	if !r.done() {
		return p, ErrIntegrity
	}
	text, authentic := s.decrypt(keys, packet, len(packet)-len(content.data))
	if !authentic || int(text[len(text)-1]) >= len(text) {
		return p, ErrIntegrity
	}
	p.plain = text[:len(text)-1-int(text[len(text)-1])]
	return p, nil
}

// decrypt takes the offset of the IV, and gives at least one byte.
func (s Suite) decrypt(keys Keys, packet []byte, offset int) (text []byte, authentic bool) {
	ivLen, blockLen, icvLen := s.layout()
	textLen := len(packet) - offset - ivLen - icvLen
	if textLen <= 0 || textLen%blockLen != 0 {
		return nil, false
	}
	iv, sealed := packet[offset:][:ivLen], packet[offset+ivLen:]
	if s.Cipher.AEAD() {
		aead, salt := s.gcm(keys)
		text, err := aead.Open(nil, slices.Concat(salt, iv), sealed, packet[:offset])
		return text, err == nil
	}
	sum := integrities[s.Integrity].sum(keys.Integrity, packet[:len(packet)-icvLen])
	if !hmac.Equal(sum[:icvLen], sealed[textLen:]) {
		return nil, false
	}
	text = make([]byte, textLen)
	cipher.NewCBCDecrypter(newAES(keys.Encryption), iv).CryptBlocks(text, sealed[:textLen])
	return text, true
}

// gcm is made anew for each message, so that an idle SA holds no key schedule.
func (s Suite) gcm(keys Keys) (aead cipher.AEAD, salt []byte) {
	keyLen := len(keys.Encryption) - saltLen
	aead, err := cipher.NewGCMWithTagSize(newAES(keys.Encryption[:keyLen]), gcmICVLens[s.Cipher.ID])
	if err != nil {
		panic(err) // the table holds only valid sizes
	}
	return aead, keys.Encryption[keyLen:]
}

func newAES(key []byte) cipher.Block {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // the key was derived for this cipher
	}
	return block
}
