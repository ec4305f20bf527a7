package config

import (
	"fmt"
	"regexp"
	"strings"
)

// PLMN is a network's codes. They stay text, because MNC 012 is not MNC 12.
type PLMN struct{ MCC, MNC string }

var plmnForm = regexp.MustCompile(`^(\d{3})-?(\d{2,3})$`)

// UnmarshalText reads "001-01".
func (p *PLMN) UnmarshalText(text []byte) error {
	parts := plmnForm.FindStringSubmatch(string(text))
	if parts == nil {
		return fmt.Errorf("%q is not a PLMN; write MCC-MNC with its leading zeros, such as 001-01", text)
	}
	p.MCC, p.MNC = parts[1], parts[2]
	return nil
}

func (p PLMN) String() string { return p.MCC + "-" + p.MNC }

// Issued reports whether an IMSI is one of this network's.
func (p PLMN) Issued(imsi string) bool { return strings.HasPrefix(imsi, p.MCC+p.MNC) }
