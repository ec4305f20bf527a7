// Package apn gives access point names the one form in which the core compares them.
package apn

import (
	"fmt"
	"regexp"
	"strings"
)

// maxLength is that of a network identifier, less the first label's length octet (TS 23.003 9.1.1).
const maxLength = 62

// operatorSuffix is the operator identifier (TS 23.003 9.1.2), or the tail of an APN-FQDN (19.4.2.2).
var operatorSuffix = regexp.MustCompile(`\.(mnc\d{2,3}\.mcc\d{3}\.gprs|apn\.epc\.mnc\d{3}\.mcc\d{3}\.(pub\.)?3gppnetwork\.org)$`)

// Normalize gives the network identifier in lower case.
func Normalize(name string) (string, error) {
	identifier := strings.ToLower(name)
	if strings.Contains(identifier, ".") {
		identifier = operatorSuffix.ReplaceAllString(identifier, "")
	}
	for label := range strings.SplitSeq(identifier, ".") {
		if len(identifier) > maxLength || label == "" || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
			return "", fmt.Errorf("%.100q is not an APN: use up to %d letters, digits, hyphens and dots", name, maxLength)
		}
	}
	return identifier, nil
}
