package aka

// The attributes of TS 24.302 8.2. Version 8.2.0 leaves their numbers open;
// these are the ones that tshark knows. Each has 16 bits of value, of which its
// table shows 8. That they are the low 8 is our reading: the figures were not at hand.
const (
	AtIPMSInd  AttributeType = 137
	AtIPMSRes  AttributeType = 138
	AtTrustInd AttributeType = 139
)

// Trust is the value of AT_TRUST_IND. Zero stands for no attribute.
type Trust uint16

// The values of TS 24.302 table 8.2.3.1-1.
const (
	Trusted   Trust = 1
	Untrusted Trust = 2
)

// Mode is a mobility mode, as AT_IPMS_RES gives it. Zero stands for none.
type Mode uint16

// The values of TS 24.302 table 8.2.1.2.
const (
	DSMIPv6 Mode = 1
	NBM     Mode = 2
	MIPv4   Mode = 3
)

// Indication is the value of AT_IPMS_IND. Zero stands for no attribute.
type Indication uint16

// Support is what an [Indication] says.
type Support struct {
	Modes []Mode
	// Preferred is zero where the device has no preference.
	Preferred Mode
}

// supports is TS 24.302 table 8.2.1.1.
var supports = map[Indication]Support{
	1:  {Modes: []Mode{DSMIPv6}},
	2:  {Modes: []Mode{NBM}},
	3:  {Modes: []Mode{MIPv4}},
	4:  {Modes: []Mode{DSMIPv6, NBM}},
	5:  {Modes: []Mode{MIPv4, NBM}},
	6:  {[]Mode{DSMIPv6, NBM}, DSMIPv6},
	7:  {[]Mode{DSMIPv6, NBM}, NBM},
	8:  {[]Mode{MIPv4, NBM}, MIPv4},
	9:  {[]Mode{MIPv4, NBM}, NBM},
	10: {[]Mode{MIPv4, DSMIPv6}, MIPv4},
	11: {[]Mode{MIPv4, DSMIPv6}, DSMIPv6},
	12: {[]Mode{MIPv4, DSMIPv6, NBM}, MIPv4},
	13: {[]Mode{MIPv4, DSMIPv6, NBM}, DSMIPv6},
	14: {[]Mode{MIPv4, DSMIPv6, NBM}, NBM},
}

// Support gives the meaning of a value. A reserved one has no modes.
func (i Indication) Support() Support { return supports[i] }
