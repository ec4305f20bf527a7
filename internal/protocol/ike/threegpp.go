package ike

import "strings"

// The private notifications of TS 24.302. Release 8 has none, so their numbers
// and the layout of a device identity are those of Android's IKE library and
// of open SWu clients.
const (
	PDNConnectionRejection  NotifyType = 8192
	MaxConnectionReached    NotifyType = 8193
	Non3GPPAccessNotAllowed NotifyType = 9000
	UserUnknown             NotifyType = 9001
	NoAPNSubscription       NotifyType = 9002
	AuthorizationRejected   NotifyType = 9003
	NetworkFailure          NotifyType = 10500

	DeviceIdentity NotifyType = 41101
)

const (
	identityIMEI   = 1
	identityIMEISV = 2

	imeiDigits, imeisvDigits = 15, 16
	packedIdentityLen        = 8
)

// AskDeviceIdentity asks for the IMEI, by giving its type and no value.
// Encoding unverified: Android looks only at the notification's number.
func (b *Body) AskDeviceIdentity() { b.Add(DeviceIdentity, 0, 1, identityIMEI) }

// AddDeviceIdentity gives an IMEI of 15 digits or an IMEISV of 16.
func (b *Body) AddDeviceIdentity(digits string) {
	data := []byte{0, 1 + packedIdentityLen, identityIMEISV}
	if len(digits) != imeisvDigits {
		data[2] = identityIMEI
		digits += "?" // its low half is the filler
	}
	for ; len(digits) >= 2; digits = digits[2:] {
		data = append(data, digits[1]<<4|digits[0]&0xf)
	}
	b.Add(DeviceIdentity, data...)
}

// DeviceIdentity gives the digits of an IMEI or IMEISV, or "" if there is none
// that can be read. An IMEI may lack its last digit.
func (b *Body) DeviceIdentity() string {
	notify := b.Find(DeviceIdentity)
	if notify == nil {
		return ""
	}
	r := reader{data: notify.Data}
	r.uint16() // the notification's own length says the same
	kind, packed := r.uint8(), r.rest()
	if kind != identityIMEI && kind != identityIMEISV || len(packed) > packedIdentityLen {
		return ""
	}
	var unpacked []byte
	for _, pair := range packed {
		unpacked = append(unpacked, '0'+pair&0xf, '0'+pair>>4)
	}
	digits := strings.TrimRight(string(unpacked), "?")
	if len(digits) < imeiDigits-1 || strings.Trim(digits, "0123456789") != "" {
		return ""
	}
	return digits
}
