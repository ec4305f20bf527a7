package subscribers

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
	"github.com/anchorgate/anchorgate/sdk/pb"
	"github.com/anchorgate/anchorgate/sdk/settings"
)

// maxProblems is how many mistakes are shown. A spreadsheet makes the same one in every row.
const maxProblems = 10

// loader builds a list from its rows.
type loader struct {
	file string
	// home is the MCC and MNC with which the node's own IMSIs start.
	home     string
	gateways []string
	header   *header
	list     *list

	subscriptions map[subscription][]service
	// staticLines says where each static address was given.
	staticLines map[static]int

	problems []error
	unshown  int
}

// parseList reads the text of a SIM list. Each of its errors is a [settings.Problem], and none shows a key.
func parseList(file, text string, node *pb.Node) (*list, error) {
	l := &loader{
		file: file, home: node.GetMcc() + node.GetMnc(), gateways: node.GetGateways(),
		subscriptions: map[subscription][]service{}, staticLines: map[static]int{},
	}
	header, rows := findHeader(text)
	if l.header = header; header == nil {
		l.report(1, errors.New(`found no header; the list must start with a row such as "imsi,k,opc,msisdn,apns"`))
		return nil, l.err()
	}
	if l.report(header.line, header.check()...); len(l.problems) > 0 {
		return nil, l.err()
	}
	const shortestRow = 72 // keeps a file of empty lines from reserving much
	expected := min(strings.Count(rows, "\n")+1, len(rows)/shortestRow)
	l.list = &list{sims: make([]sim, 0, expected), byIMSI: make(map[digits]int32, expected), ignored: header.ignored}
	if l.readRows(newReader(rows, header.separator)); len(l.problems) > 0 {
		return nil, l.err()
	}
	return l.list, nil
}

func (l *loader) readRows(reader *csv.Reader) {
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if damage, is := errors.AsType[*csv.ParseError](err); is {
			l.report(l.header.line+damage.StartLine, errors.New(`a quotation mark is out of place or never closed; within a quoted cell, write it as ""`))
			continue
		}
		if !isBlank(cells) && !isComment(cells[0]) {
			line, _ := reader.FieldPos(0)
			l.readRow(l.header.line+line, cells)
		}
	}
}

func (l *loader) readRow(line int, cells []string) {
	r, err := l.header.rowOf(cells)
	switch {
	case err != nil:
		l.report(line, err)
	case strings.EqualFold(r[columnIMSI], "imsi") && l.repeatsHeader(cells): // where two lists were joined
	case r[columnK] == "" && r[columnOPc] == "" && r[columnOP] == "" && r[columnAPNs] == "":
		l.report(line, fmt.Errorf("this row has neither keys nor APNs; separate its cells with %q as the header does, or start a remark with #", l.header.separator))
	default:
		l.addSIM(line, &r)
	}
}

func (l *loader) repeatsHeader(cells []string) bool {
	return slices.EqualFunc(l.header.headings, cells[:min(len(cells), len(l.header.headings))], func(a, b string) bool {
		return strings.EqualFold(clean(a), clean(b))
	})
}

// addSIM reports every mistake in the row, and adds the SIM regardless, so that duplicates of it show too.
func (l *loader) addSIM(line int, r *row) {
	card := sim{line: int32(line)}
	var imsi digits
	var mistakes [6]error
	imsi, mistakes[0] = parseIMSI(r[columnIMSI], l.home)
	card.keys, mistakes[1] = keysOf(r)
	card.msisdn, mistakes[2] = parseMSISDN(r[columnMSISDN])
	card.amf, mistakes[3] = parseAMF(r[columnAMF])
	card.firstSQN, mistakes[4] = parseSQN(r[columnSQN])
	if card.services, mistakes[5] = l.servicesOf(r); mistakes[5] == nil {
		card.statics, mistakes[5] = staticsOf(r, card.services)
	}
	l.report(line, mistakes[:]...)
	l.claimStatics(line, card.statics)
	if earlier, listed := l.list.byIMSI[imsi]; listed {
		l.report(line, fmt.Errorf("duplicate IMSI %s: it is on line %d and line %d; remove one of the rows", imsi, l.list.sims[earlier].line, line))
	} else if imsi != 0 {
		l.list.byIMSI[imsi] = int32(len(l.list.sims))
		l.list.sims = append(l.list.sims, card)
	}
}

func keysOf(r *row) (milenage.Keys, error) {
	k, err := parseKey(columnK, r[columnK])
	switch {
	case err != nil:
		return milenage.Keys{}, err
	case r[columnOP] == "":
		opc, err := parseKey(columnOPc, r[columnOPc])
		return milenage.Keys{K: k, OPc: opc}, err
	}
	op, err := parseKey(columnOP, r[columnOP])
	keys := milenage.KeysFromOP(k, op)
	if err != nil || r[columnOPc] == "" {
		return keys, err
	}
	opc, err := parseKey(columnOPc, r[columnOPc])
	if err == nil && opc != keys.OPc {
		err = errors.New("opc is not the one that follows from k and op; keep only the right one of op and opc")
	}
	return keys, err
}

// servicesOf parses each distinct subscription once.
func (l *loader) servicesOf(r *row) ([]service, error) {
	cells := subscription(r[columnAPNs:])
	if services, seen := l.subscriptions[cells]; seen {
		return services, nil
	}
	services, err := parseServices(r, l.gateways)
	if err == nil {
		l.subscriptions[cells] = services
	}
	return services, err
}

func (l *loader) claimStatics(line int, statics []static) {
	for _, s := range statics {
		if earlier, taken := l.staticLines[s]; taken {
			l.report(line, fmt.Errorf("the address %s in APN %s is on line %d and line %d; give each SIM its own", s.address, quote(s.apn), earlier, line))
		} else {
			l.staticLines[s] = line
		}
	}
}

func (l *loader) report(line int, mistakes ...error) {
	for _, mistake := range mistakes {
		switch {
		case mistake == nil:
		case len(l.problems) < maxProblems:
			l.problems = append(l.problems, &settings.Problem{File: l.file, Line: line, Message: mistake.Error()})
		default:
			l.unshown++
		}
	}
}

func (l *loader) err() error {
	if l.unshown == 0 {
		return errors.Join(l.problems...)
	}
	return errors.Join(append(l.problems, &settings.Problem{File: l.file, Message: fmt.Sprintf("further mistakes not shown: %d", l.unshown)})...)
}
