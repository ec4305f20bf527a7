package subscribers

import (
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/anchorgate/anchorgate/sdk/settings"
)

type column int

const (
	columnIMSI column = iota
	columnK
	columnOPc
	columnOP
	columnAMF
	columnSQN
	columnMSISDN
	columnIPv4
	columnIPv6
	// The columns from here on make up a subscription, which many SIMs share.
	columnAPNs
	columnPDNType
	columnQCI
	columnARP
	columnUplink
	columnDownlink
	columnGateway
	columnCount
)

// columnNames has each column's own name, and then others that people give it.
var columnNames = [columnCount][]string{
	columnIMSI:     {"imsi"},
	columnK:        {"k", "ki", "key"},
	columnOPc:      {"opc"},
	columnOP:       {"op"},
	columnAMF:      {"amf"},
	columnSQN:      {"sqn"},
	columnMSISDN:   {"msisdn"},
	columnIPv4:     {"ipv4", "ip", "static_ip", "static_ipv4"},
	columnIPv6:     {"ipv6", "ipv6_prefix", "static_ipv6"},
	columnAPNs:     {"apns", "apn"},
	columnPDNType:  {"pdn_type"},
	columnQCI:      {"qci"},
	columnARP:      {"arp"},
	columnUplink:   {"ambr_up", "ambr_ul", "ambr_uplink"},
	columnDownlink: {"ambr_down", "ambr_dl", "ambr_downlink"},
	columnGateway:  {"gateway", "pdn_gw", "pgw"},
}

func (c column) String() string { return columnNames[c][0] }

// headingWords splits a heading, less any remark in brackets: "OPc (hex)" is just "opc".
func headingWords(heading string) []string {
	heading, _, _ = strings.Cut(strings.ToLower(heading), "(")
	return strings.FieldsFunc(heading, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

func columnNamed(heading string) (column, bool) {
	wanted := strings.Join(headingWords(heading), "")
	for c := range columnCount {
		if slices.ContainsFunc(columnNames[c], func(name string) bool { return strings.ReplaceAll(name, "_", "") == wanted }) {
			return c, true
		}
	}
	return 0, false
}

// header is the row that names the columns.
type header struct {
	line      int
	separator rune
	headings  []string
	// places has each column's index in a row, for those that the list has.
	places  map[column]int
	ignored []string
}

// findHeader gives the row before the first key that names the most columns, and the text after it.
// A title or a comment may name some too, and the header may itself be a comment.
func findHeader(text string) (h *header, rest string) {
	const mostLines, longestLine = 1000, 1 << 16
	best := 1
	for line := 1; text != "" && line <= mostLines; line++ {
		var first string
		first, text, _ = strings.Cut(text, "\n")
		if len(first) > longestLine || keyForm.MatchString(first) && !isComment(first) {
			break
		}
		candidate := bestReading(first)
		rank := len(candidate.places)
		if !isComment(first) && candidate.covers(columnIMSI) && candidate.covers(columnK) {
			rank += int(columnCount) // above any comment
		}
		if rank > best {
			h, rest, best, candidate.line = candidate, text, rank, line
		}
	}
	return h, rest
}

func isComment(line string) bool { return strings.HasPrefix(strings.TrimSpace(line), "#") }

// bestReading splits a line by the separator that reveals the most columns.
func bestReading(line string) *header {
	best := &header{}
	for _, separator := range ",;\t|" {
		reader := newReader(line, separator)
		reader.Comment = 0
		headings, _ := reader.Read() // a line that is no CSV is no header
		reading := &header{separator: separator, headings: headings, places: map[column]int{}}
		for place, heading := range slices.Backward(headings) {
			if c, known := columnNamed(heading); known {
				reading.places[c] = place
			}
		}
		if len(reading.places) > len(best.places) {
			best = reading
		}
	}
	return best
}

// check finds doubled, misspelt and missing columns. Others, such as a vendor's iccid or pin, are noted as ignored.
func (h *header) check() []error {
	for clean(h.headings[len(h.headings)-1]) == "" {
		h.headings = h.headings[:len(h.headings)-1]
	}
	var mistakes []error
	for place, heading := range h.headings {
		c, known := columnNamed(heading)
		switch heading = clean(heading); {
		case known && h.places[c] != place:
			mistakes = append(mistakes, fmt.Errorf("columns %d and %d both hold %q; remove one", h.places[c]+1, place+1, c))
		case known || heading == "":
		case h.meantBy(heading) != "":
			mistakes = append(mistakes, fmt.Errorf("unknown column %s; %s If not, give it a name such as \"note\"", quote(heading), h.meantBy(heading)))
		default:
			h.ignored = append(h.ignored, strings.Trim(quote(heading), `"`))
		}
	}
	if len(mistakes) > 0 {
		return mistakes
	}
	for _, c := range []column{columnIMSI, columnK, columnOPc, columnAPNs} {
		if !h.covers(c) {
			mistakes = append(mistakes, fmt.Errorf("the header has no column %q; a list needs imsi, k, opc (or op) and apns", c))
		}
	}
	return mistakes
}

// covers takes either of op and opc for both.
func (h *header) covers(c column) bool {
	has := func(c column) bool { _, found := h.places[c]; return found }
	if c == columnOP || c == columnOPc {
		return has(columnOP) || has(columnOPc)
	}
	return has(c)
}

// meantBy suggests the absent column that a heading resembles or mentions, if there is one.
func (h *header) meantBy(heading string) string {
	words := headingWords(heading)
	var absent []string
	for c := range columnCount {
		if h.covers(c) {
			continue
		}
		absent = append(absent, c.String())
		if stem, _, _ := strings.Cut(c.String(), "_"); slices.Contains(words, stem) {
			return fmt.Sprintf("did you mean %q?", c)
		}
	}
	if suggestion := settings.Suggest(strings.Join(words, "_"), absent); strings.HasSuffix(suggestion, "?") {
		return suggestion
	}
	return ""
}

// row is a line's cells by column, cleaned. A column that the list lacks is empty.
type row [columnCount]string

func (h *header) rowOf(cells []string) (row, error) {
	var r row
	for c, place := range h.places {
		if place < len(cells) {
			r[c] = clean(cells[place])
		}
	}
	if len(cells) > len(h.headings) && !isBlank(cells[len(h.headings):]) {
		return r, errors.New("this row has more cells than the header has columns; separate several APNs with spaces")
	}
	return r, nil
}

func newReader(text string, separator rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(mendQuotes(text, separator)))
	reader.Comma, reader.Comment = separator, '#'
	reader.FieldsPerRecord = -1
	reader.ReuseRecord = true
	reader.TrimLeadingSpace = separator != '\t' // it would swallow empty cells
	return reader
}
