package subscribers

import (
	"cmp"
	"net/netip"
	"strconv"

	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
	"github.com/anchorgate/anchorgate/sdk/pb"
)

// list is a SIM list as loaded. It never changes afterwards.
type list struct {
	sims   []sim
	byIMSI map[digits]int32
	// ignored names the columns that were not read.
	ignored []string
}

// sim is one row, kept small because there may be millions.
type sim struct {
	keys     milenage.Keys
	firstSQN uint64
	msisdn   digits
	// services is shared by all SIMs with the same subscription.
	services []service
	statics  []static
	line     int32
	amf      uint16
}

// service is a subscription to one APN.
type service struct {
	apn              string
	pdnType          pb.PdnType
	qci, arp         uint32
	uplink, downlink uint64
	gateway          string
}

// static is an IPv4 address, or the start of an IPv6 /64, in one APN.
type static struct {
	apn     string
	address netip.Addr
}

// digits packs up to 15 digits behind a 1, which keeps their leading zeros. Zero stands for none.
type digits uint64

const maxDigits = 15

func pack(text string) digits {
	if len(text) > maxDigits || !isDecimal(text) {
		return 0
	}
	packed := digits(1)
	for _, digit := range []byte(text) {
		packed = 10*packed + digits(digit-'0')
	}
	return packed
}

func (d digits) String() string { return strconv.FormatUint(uint64(d), 10)[1:] }

func (l *list) find(imsi string) *sim {
	if index, listed := l.byIMSI[pack(imsi)]; listed {
		return &l.sims[index]
	}
	return nil
}

func (s *sim) profile(imsi string) *pb.Profile {
	profile := &pb.Profile{Subscriber: &pb.Subscriber{Imsi: imsi, Msisdn: s.msisdn.String()}}
	for _, service := range s.services {
		apn := service.profile()
		apn.StaticAddresses = s.addressesIn(service.apn)
		profile.Apns = append(profile.Apns, apn)
	}
	return profile
}

// What a row means when it gives only one of qci and arp.
const (
	defaultQCI = 9
	defaultARP = 8
)

func (s service) profile() *pb.ApnProfile {
	profile := &pb.ApnProfile{Apn: s.apn, PdnType: s.pdnType, Gateway: s.gateway}
	if s.qci != 0 || s.arp != 0 {
		profile.Qos = &pb.Qos{Qci: cmp.Or(s.qci, defaultQCI), Priority: cmp.Or(s.arp, defaultARP), Preemptable: true}
	}
	if s.uplink != 0 || s.downlink != 0 {
		profile.Ambr = &pb.Bitrates{Uplink: s.uplink, Downlink: s.downlink}
	}
	return profile
}

func (s *sim) addressesIn(apn string) *pb.Addresses {
	var addresses *pb.Addresses
	for _, static := range s.statics {
		if static.apn != apn {
			continue
		}
		if addresses == nil {
			addresses = &pb.Addresses{}
		}
		if static.address.Is4() {
			addresses.Ipv4 = static.address.String()
		} else {
			addresses.Ipv6Prefix = netip.PrefixFrom(static.address, 64).String()
		}
	}
	return addresses
}
