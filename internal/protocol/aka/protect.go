package aka

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

const macLength = 16

var (
	errBadMAC       = errors.New("AT_MAC is missing or wrong")
	errBadCheckcode = errors.New("AT_CHECKCODE is wrong: the identity rounds were changed on the way")
)

// seal gives a packet's data: the message, then its hidden attributes in
// AT_ENCR_DATA, then AT_MAC, which also covers extra.
func (k Keys) seal(code eap.Code, identifier uint8, message Message, hidden Attributes, extra []byte) eap.Packet {
	message.Attributes = slices.Concat(message.Attributes, k.encrypt(hidden), Attributes{{AtMAC, make([]byte, macLength)}})
	packet := eap.Packet{Code: code, Identifier: identifier, Type: k.Method, Data: message.Bytes()}
	copy(packet.Data[len(packet.Data)-macLength:], k.mac(packet, extra))
	return packet
}

// open checks a packet's AT_MAC and gives its hidden attributes.
func (k Keys) open(packet eap.Packet, extra []byte) (Attributes, error) {
	// The MAC is taken with its own field zeroed, which a copy's parsed message lets us do in place.
	packet.Data = slices.Clone(packet.Data)
	message, err := Parse(packet)
	if err != nil {
		return nil, err
	}
	claimed := slices.Clone(message.Get(AtMAC))
	clear(message.Get(AtMAC))
	if !hmac.Equal(claimed, k.mac(packet, extra)) {
		return nil, errBadMAC
	}
	return k.decrypt(message.Attributes)
}

func (k Keys) mac(packet eap.Packet, extra []byte) []byte {
	mac := hmac.New(hashOf(k.Method), k.Authentication)
	mac.Write(packet.Bytes())
	mac.Write(extra)
	return mac.Sum(nil)[:macLength]
}

func (k Keys) encrypt(hidden Attributes) Attributes {
	if len(hidden) == 0 {
		return nil
	}
	data := hidden.appendTo(nil)
	if short := -len(data) & (aes.BlockSize - 1); short > 0 {
		data = Attributes{{AtPadding, make([]byte, short-2)}}.appendTo(data)
	}
	iv := random(aes.BlockSize)
	cipher.NewCBCEncrypter(k.cipher(), iv).CryptBlocks(data, data)
	return Attributes{{AtIV, iv}, {AtEncrData, data}}
}

// decrypt works in place.
func (k Keys) decrypt(outer Attributes) (Attributes, error) {
	if !outer.Has(AtIV) && !outer.Has(AtEncrData) {
		return nil, nil
	}
	data := outer.Get(AtEncrData)
	if !outer.Has(AtIV, AtEncrData) || len(data)%aes.BlockSize != 0 {
		return nil, errors.New("AT_IV and AT_ENCR_DATA do not fit together")
	}
	cipher.NewCBCDecrypter(k.cipher(), outer.Get(AtIV)).CryptBlocks(data, data)
	hidden, err := parseAttributes(data)
	if slices.ContainsFunc(hidden.Get(AtPadding), func(b byte) bool { return b != 0 }) {
		return nil, errors.New("AT_PADDING is not zero")
	}
	return hidden, err
}

func (k Keys) cipher() cipher.Block {
	block, _ := aes.NewCipher(k.Encryption) // fails only for another key size
	return block
}

func random(length int) []byte {
	b := make([]byte, length)
	_, _ = rand.Read(b) // never fails
	return b
}

// transcript is an exchange's AKA-Identity packets, which AT_CHECKCODE protects after the fact.
type transcript []byte

func (t *transcript) add(request, response eap.Packet) {
	*t = slices.Concat(*t, request.Bytes(), response.Bytes())
}

func (t *transcript) checkcode(method eap.Type) Attribute {
	if len(*t) == 0 {
		return flag(AtCheckcode)
	}
	digest := hashOf(method)()
	digest.Write(*t)
	return Attribute{AtCheckcode, digest.Sum(nil)}
}

// check passes a message without a checkcode, since the attribute is optional.
func (t *transcript) check(method eap.Type, message Message) error {
	if message.Has(AtCheckcode) && !hmac.Equal(message.Get(AtCheckcode), t.checkcode(method).Content) {
		return errBadCheckcode
	}
	return nil
}
