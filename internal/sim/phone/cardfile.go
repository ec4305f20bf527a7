package phone

import (
	"encoding/csv"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
	"github.com/anchorgate/anchorgate/sdk/settings"
)

const (
	maxCardFile = 512 << 20
	// maxTitles is how many lines may come before the header.
	maxTitles = 100
)

// columns says where a file has what a phone needs. One that it lacks is -1.
type columns struct{ imsi, k, opc, op int }

// ReadCards reads the cards from a SIM list of the subscribers plugin, and ignores its other
// columns. Every IMSI must start with the home network's digits. No error shows a key.
func ReadCards(path, home string) ([]Card, error) {
	text, err := settings.ReadText(path, maxCardFile)
	if err != nil {
		return nil, err
	}
	cards, line, err := parseCards(text, home)
	if err != nil {
		return nil, &settings.Problem{File: path, Line: line, Message: err.Error()}
	}
	return cards, nil
}

func parseCards(text, home string) (cards []Card, line int, err error) {
	at, separator, headerLine, rows := findHeader(text)
	if headerLine == 0 {
		return nil, 1, errors.New(`found no header; the list must start with a row such as "imsi,k,opc"`)
	}
	reader, lines := newReader(rows, separator), map[string]int{}
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, headerLine, err
		}
		line, _ = reader.FieldPos(0)
		line += headerLine
		if all := bare(strings.Join(cells, "")); all == "" || all[0] == '#' || columnsOf(cells) == at {
			continue
		}
		card, err := at.read(cells, home)
		if err != nil {
			return nil, line, err
		}
		if first := lines[card.IMSI]; first != 0 {
			return nil, line, fmt.Errorf("IMSI %s is also on line %d", card.IMSI, first)
		}
		cards, lines[card.IMSI] = append(cards, card), line
	}
	if len(cards) == 0 {
		return nil, headerLine, errors.New("there is no SIM under the header")
	}
	return cards, 0, nil
}

func newReader(text string, separator rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes = separator, -1, true
	return reader
}

// findHeader gives line 0 if there is none.
func findHeader(text string) (at columns, separator rune, line int, rest string) {
	for line = 1; line <= maxTitles; line++ {
		var first string
		first, text, _ = strings.Cut(text, "\n")
		for _, separator := range ",;\t|" {
			cells, _ := newReader(first, separator).Read()
			if at = columnsOf(cells); at.imsi >= 0 && at.k >= 0 && max(at.opc, at.op) >= 0 {
				return at, separator, line, text
			}
		}
	}
	return columns{}, 0, 0, ""
}

func columnsOf(cells []string) columns {
	find := func(names ...string) int {
		return slices.IndexFunc(cells, func(heading string) bool {
			heading, _, _ = strings.Cut(heading, "(") // as in "OPc (hex)"
			return slices.Contains(names, strings.ToLower(bare(heading)))
		})
	}
	return columns{imsi: find("imsi"), k: find("k", "ki", "key"), opc: find("opc"), op: find("op")}
}

// bare removes spaces, the signs that group digits, and the marks that guard a cell from a spreadsheet.
func bare(cell string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || strings.ContainsRune(`'"=:-`, r) {
			return -1
		}
		return r
	}, cell)
}

func (at columns) read(cells []string, home string) (Card, error) {
	cell := func(i int) string {
		if i < 0 || i >= len(cells) {
			return ""
		}
		return bare(cells[i])
	}
	imsi := cell(at.imsi)
	if err := CheckIMSI(imsi, home); err != nil {
		return Card{}, fmt.Errorf("%w; if a spreadsheet has changed it, format the column as text", err)
	}
	k, err := parseKey("k", cell(at.k))
	if err != nil {
		return Card{}, err
	}
	if cell(at.opc) == "" && at.op >= 0 {
		op, err := parseKey("op", cell(at.op))
		return Card{imsi, new(milenage.KeysFromOP(k, op))}, err
	}
	opc, err := parseKey("opc", cell(at.opc))
	return Card{imsi, &milenage.Keys{K: k, OPc: opc}}, err
}

// CheckIMSI wants 6 to 15 digits that start with those of the home network.
func CheckIMSI(imsi, home string) error {
	switch {
	case len(imsi) < 6 || len(imsi) > 15 || strings.Trim(imsi, "0123456789") != "":
		return errors.New("an IMSI must have 6 to 15 digits")
	case !strings.HasPrefix(imsi, home):
		return fmt.Errorf("IMSI %s does not start with %s, the network that --plmn names", imsi, home)
	}
	return nil
}

func parseKey(name, text string) (key [16]byte, err error) {
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(text), "0x"))
	if err != nil || len(raw) != len(key) {
		return key, fmt.Errorf("%s must have 32 hexadecimal digits", name)
	}
	return [16]byte(raw), nil
}
