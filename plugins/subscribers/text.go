package subscribers

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// mendQuotes removes what strict CSV refuses and means nothing here: spaces
// around quoted cells, and the equals sign of ="001", which keeps a spreadsheet's hands off.
func mendQuotes(text string, separator rune) string {
	spaceBefore := separator == '\t' && strings.Contains(text, ` "`) // with other separators the reader skips it
	if !spaceBefore && !strings.Contains(text, `" `) && !strings.Contains(text, `="`) {
		return text
	}
	edge := regexp.QuoteMeta(string(separator))
	text = regexp.MustCompile(`(?m)(^|`+edge+`)(?: *=| +)"`).ReplaceAllString(text, `$1"`)
	return regexp.MustCompile(`(?m)" +($|`+edge+`)`).ReplaceAllString(text, `"$1`)
}

// clean trims spaces, and the invisible characters that come along with pasted text.
func clean(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return r <= ' ' || r > unicode.MaxASCII && isInvisible(r) })
}

func isInvisible(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func isBlank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return clean(cell) != "" })
}

// unguard removes the marks with which a spreadsheet is told that a cell is text.
func unguard(cell string) (text string, guarded bool) {
	text = strings.Trim(strings.TrimPrefix(cell, "="), `'"`)
	return text, text != cell
}

// dropping removes some characters, and all spaces.
func dropping(text, unwanted string) string {
	return strings.Map(func(r rune) rune {
		if isInvisible(r) || strings.ContainsRune(unwanted, r) {
			return -1
		}
		return r
	}, text)
}

func isDecimal(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r < '0' || r > '9' })
}

// quote shows a value in a message, unless it may be a key that has slipped into another column.
func quote(value string) string {
	const keyLike = 20 // hexadecimal digits; an IMSI has 15 at most
	if len(value)-len(dropping(value, "0123456789abcdefABCDEF")) >= keyLike {
		return "(a value that is not shown, as it may be a key)"
	}
	return fmt.Sprintf("%.40q", value)
}
