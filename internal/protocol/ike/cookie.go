package ike

import (
	"crypto/hmac"
	"encoding/binary"
	"net/netip"
	"time"
)

const cookiePeriod = time.Minute

// Cookies has an initiator prove its address before a responder keeps any state (RFC 7296 2.6).
type Cookies struct{ secret []byte }

// NewCookies makes a secret.
func NewCookies() Cookies { return Cookies{random(32)} }

// Demand gives nil if an IKE_SA_INIT request has a good cookie, and otherwise
// the notification that asks for one. A cookie lasts one to two minutes.
func (c Cookies) Demand(request *Message, from netip.Addr) *Notify {
	now := time.Now()
	fresh := c.make(request, from, now)
	if given := request.Find(Cookie); given != nil &&
		(hmac.Equal(given.Data, fresh) || hmac.Equal(given.Data, c.make(request, from, now.Add(-cookiePeriod)))) {
		return nil
	}
	return &Notify{Type: Cookie, Data: fresh}
}

// make leaves the key share out, so that the cookie outlasts a change of group (RFC 7296 2.6.1).
func (c Cookies) make(request *Message, from netip.Addr, at time.Time) []byte {
	fixed := binary.BigEndian.AppendUint64(nil, uint64(at.Truncate(cookiePeriod).Unix()))
	fixed = binary.BigEndian.AppendUint64(fixed, request.InitiatorSPI)
	address := from.As16()
	return prfs[PRFSHA256].sum(c.secret, fixed, address[:], request.Nonce)
}
