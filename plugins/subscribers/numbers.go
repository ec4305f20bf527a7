package subscribers

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// A spreadsheet takes a cell of digits for a number. It then drops leading
// zeros, keeps 15 significant digits, and from 12 digits on shows only six,
// with an exponent. What it shows is what it saves.
const (
	keptDigits     = 15
	exponentFrom   = 12
	shownDigits    = 6
	spreadsheetFix = "format the column as text and enter it again from its source"
	roundedFix     = spreadsheetFix + ", or put ' before a value that is right as it is"
)

var (
	exponentForm = regexp.MustCompile(`^\d+([.,]\d+[eE][+-]?|[eE][+-])\d+$`)
	pointedForm  = regexp.MustCompile(`^([1-9])[.,](\d+)[eE]\+?0*(\d+)$`)
	keyForm      = regexp.MustCompile(`[[:xdigit:]]{32}`)
	groupedForm  = regexp.MustCompile(`^\d{1,3}([.,'’]\d{3})+$`)
	zeroFraction = regexp.MustCompile(`[.,]00?$`)
)

// looksRounded reports whether a number is all zeros after its first digits.
func looksRounded(text string, significant int) bool {
	return len(text) >= exponentFrom && text[0] != '0' && strings.Trim(text[significant:], "0") == "" && isDecimal(text)
}

// spellOut undoes an exponent form that still has every digit, and leaves other text alone.
func spellOut(text string) string {
	if parts := pointedForm.FindStringSubmatch(text); parts != nil && parts[3] == strconv.Itoa(len(parts[2])) {
		return parts[1] + parts[2]
	}
	return text
}

// parseDigits undoes the formatting of a number where that loses nothing.
func parseDigits(c column, cell string) (string, error) {
	text, guarded := unguard(cell)
	if !isDecimal(text) {
		if text = spellOut(text); exponentForm.MatchString(text) {
			return "", fmt.Errorf("%s %s is in exponent form, so a spreadsheet has cut off its last digits; %s", c, quote(cell), spreadsheetFix)
		}
		if text = zeroFraction.ReplaceAllString(text, ""); groupedForm.MatchString(text) {
			text = dropping(text, ".,'’")
		}
		if !strings.HasPrefix(text, "-") { // what a spreadsheet makes of +1-555-0100
			text = dropping(strings.TrimPrefix(text, "+"), "-()")
		}
	}
	switch {
	case !isDecimal(text) || len(text) > maxDigits:
		return "", fmt.Errorf("%s %s is not a number of up to %d digits; correct it, or see whether the columns have shifted", c, quote(cell), maxDigits)
	case !guarded && looksRounded(text, shownDigits):
		return "", fmt.Errorf("%s %s looks rounded by a spreadsheet; %s", c, text, roundedFix)
	}
	return text, nil
}

func parseIMSI(cell, home string) (digits, error) {
	const shortest = 6
	if cell == "" {
		return 0, errors.New("imsi is empty; fill it in or remove the row")
	}
	imsi, err := parseDigits(columnIMSI, cell)
	switch {
	case err != nil:
		return 0, err
	case len(imsi) < shortest:
		return 0, fmt.Errorf("imsi %s is too short; an IMSI has %d to %d digits", imsi, shortest, maxDigits)
	case lostZeros(imsi, home) != "":
		return 0, fmt.Errorf("imsi %s has lost its leading zeros, as happens in a spreadsheet; format the column as text and write %s",
			imsi, lostZeros(imsi, home)+imsi)
	}
	return pack(imsi), nil
}

// lostZeros gives the zeros that would make a short IMSI one of the node's own
// network, or of the test country 001: no real country code starts with 1.
func lostZeros(imsi, home string) string {
	for _, start := range []string{home, "001"} {
		rest := strings.TrimLeft(start, "0")
		zeros := start[:len(start)-len(rest)]
		if zeros != "" && rest != "" && strings.HasPrefix(imsi, rest) && len(zeros)+len(imsi) <= maxDigits {
			return zeros
		}
	}
	return ""
}

func parseMSISDN(cell string) (digits, error) {
	if cell == "" {
		return 0, nil
	}
	msisdn, err := parseDigits(columnMSISDN, cell)
	return pack(msisdn), err
}

// hexDigits strips a cell's guard, 0x and grouping.
func hexDigits(cell string) (text string, guarded bool) {
	text, guarded = unguard(cell)
	if len(text) > 2 && strings.EqualFold(text[:2], "0x") {
		text, guarded = text[2:], true
	}
	return dropping(text, ":-"), guarded
}

// parseKey never shows the cell.
func parseKey(c column, cell string) (key [16]byte, err error) {
	const length = 2 * len(key)
	text, guarded := hexDigits(cell)
	decoded, err := hex.DecodeString(text)
	switch {
	case len(text) == length && !guarded && looksRounded(text, keptDigits):
		return key, fmt.Errorf("%s looks rounded by a spreadsheet; %s", c, roundedFix)
	case len(text) == length && err == nil:
		return [16]byte(decoded), nil
	case text == "":
		return key, fmt.Errorf("%s is empty; it needs %d hexadecimal digits", c, length)
	case exponentForm.MatchString(cell):
		return key, fmt.Errorf("%s is in exponent form, so a spreadsheet has cut off its last digits; %s", c, spreadsheetFix)
	case len(text) < length && isDecimal(text):
		return key, fmt.Errorf("%s has %d of its %d digits, so a spreadsheet may have dropped leading zeros; %s", c, len(text), length, spreadsheetFix)
	case len(text) != length:
		return key, fmt.Errorf("%s has %d characters; it needs %d hexadecimal digits", c, len([]rune(text)), length)
	}
	return key, fmt.Errorf("%s has a character other than 0 to 9 and a to f; look for a letter O in place of a zero", c)
}

func parseAMF(cell string) (uint16, error) {
	amf, err := parseHex(columnAMF, cell, 16)
	return uint16(amf), err
}

func parseSQN(cell string) (uint64, error) { return parseHex(columnSQN, cell, 48) }

// parseHex reads a number, to which lost leading zeros do no harm.
func parseHex(c column, cell string, bits int) (uint64, error) {
	if cell == "" {
		return 0, nil
	}
	text, _ := hexDigits(cell)
	number, err := strconv.ParseUint(text, 16, bits)
	switch {
	case err == nil:
		return number, nil
	case exponentForm.MatchString(cell):
		return 0, fmt.Errorf("%s %s is in exponent form, the work of a spreadsheet; %s", c, quote(cell), spreadsheetFix)
	}
	return 0, fmt.Errorf("%s %s is not a number of up to %d hexadecimal digits", c, quote(cell), bits/4)
}
