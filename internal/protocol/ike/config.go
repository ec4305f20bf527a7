package ike

import (
	"encoding/binary"
	"net/netip"
)

// ConfigType tells a configuration request from its reply.
type ConfigType uint8

// The types of RFC 7296 3.15 that have a use.
const (
	ConfigRequest ConfigType = 1
	ConfigReply   ConfigType = 2
)

// AttributeType names a configuration attribute.
type AttributeType uint16

// The attributes of RFC 7296 3.15.1 and RFC 7651.
const (
	IPv4Address AttributeType = 1
	IPv4DNS     AttributeType = 3
	IPv6Address AttributeType = 8
	IPv6DNS     AttributeType = 10
	IPv6Subnet  AttributeType = 15
	IPv4PCSCF   AttributeType = 20
	IPv6PCSCF   AttributeType = 21

	// MaxAttributeType is the largest that fits beside the reserved bit.
	MaxAttributeType AttributeType = 0x7fff
)

const maxAttributes = 128

// Config is a CP payload.
type Config struct {
	Type       ConfigType
	Attributes []Attribute
}

// Attribute asks for a value, suggests one or gives one.
type Attribute struct {
	Type  AttributeType
	Value []byte
}

// PrefixAttribute makes an attribute that holds an IPv6 address and a prefix length.
func PrefixAttribute(kind AttributeType, prefix netip.Prefix) Attribute {
	return Attribute{Type: kind, Value: append(prefix.Addr().AsSlice(), byte(prefix.Bits()))}
}

// Address reads the value as an address, without the prefix length that may
// follow one of IPv6. Any other value gives the zero Addr.
func (a Attribute) Address() netip.Addr {
	const ipv6Len = 16
	value := a.Value
	if len(value) == ipv6Len+1 {
		value = value[:ipv6Len]
	}
	address, _ := netip.AddrFromSlice(value)
	return address
}

func readConfig(r *reader) *Config {
	config := &Config{Type: ConfigType(r.uint8())}
	r.bytes(3)
	for r.more() {
		kind := AttributeType(r.uint16()) & MaxAttributeType
		config.Attributes = append(config.Attributes, Attribute{Type: kind, Value: r.bytes(int(r.uint16()))})
		r.require(len(config.Attributes) <= maxAttributes)
	}
	return config
}

func (c *Config) marshal() []byte {
	if c == nil {
		return nil
	}
	b := []byte{byte(c.Type), 0, 0, 0}
	for _, attribute := range c.Attributes {
		b = binary.BigEndian.AppendUint16(b, uint16(attribute.Type))
		b = binary.BigEndian.AppendUint16(b, uint16(len(attribute.Value)))
		b = append(b, attribute.Value...)
	}
	return b
}
