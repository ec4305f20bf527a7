package phone

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/anchorgate/anchorgate/internal/lab"
	"github.com/anchorgate/anchorgate/internal/protocol/milenage"
)

// op goes with the lab's K and OPc, in test set 1 of TS 35.208.
const op = "cdc202d5123e20f62b6d676ac72cb318"

var fill = strings.NewReplacer("<imsi>", lab.IMSI, "<k>", lab.K, "<opc>", lab.OPc, "<op>", op).Replace

var soundLists = []string{
	"imsi,k,opc,msisdn,apns\n<imsi>,<k>,<opc>,1555,internet ims\n",
	"imsi,k,op\n<imsi>,<k>,<op>",
	"imsi,k,op,opc\n<imsi>,<k>,,<opc>",
	"Our SIMs\n\nOPc (hex); Ki ;IMSI\n;;\n# spare\n0x<opc>; \"<k>\" ;=\"<imsi>\"\nOPc;Ki;IMSI\n",
	"imsi\tkey\topc\n'<imsi>\t<k>\u00a0\t<opc>\n",
}

func TestListsAsPeopleWriteThem(t *testing.T) {
	for _, list := range soundLists {
		if cards, _, err := parseCards(fill(list), "00101"); err != nil || !reflect.DeepEqual(cards, []Card{LabCard(0)}) {
			t.Errorf("%q gave %v, %v", list, cards, err)
		}
	}
}

func TestMistakesNameTheLineAndNoKey(t *testing.T) {
	for list, want := range map[string]string{
		"<imsi>,<k>,<opc>":                                 "1: found no header",
		"imsi,k,opc\n":                                     "1: there is no SIM",
		"imsi,k,opc\n1010000000001,<k>,<opc>":              "2: IMSI 1010000000001 does not start with 00101",
		"imsi,k,opc\n\n1.01E+12,<k>,<opc>":                 "3: an IMSI must have 6 to 15 digits",
		"imsi,k,opc\n<k>,<imsi>,<opc>":                     "2: an IMSI must have",
		"imsi,k,opc\n<imsi>,<k>0,<opc>":                    "2: k must have 32",
		"imsi,k,opc\n<imsi>,<k>":                           "2: opc must have 32",
		"imsi,k,opc\n<imsi>,<k>,<opc>\n<imsi>,<k>,<opc>\n": "3: IMSI <imsi> is also on line 2",
	} {
		_, line, err := parseCards(fill(list), "00101")
		if got := fmt.Sprint(line, ": ", err); !strings.HasPrefix(got, fill(want)) || strings.Contains(got, lab.K) {
			t.Errorf("%q gave %s", list, got)
		}
	}
}

func TestListRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var cards []Card
		for _, imsi := range rapid.SliceOfNDistinct(rapid.StringMatching(`00101[0-9]{1,10}`), 1, 5, rapid.ID).Draw(t, "imsis") {
			cards = append(cards, Card{imsi, new(rapid.Make[milenage.Keys]().Draw(t, "keys"))})
		}
		read, _, err := parseCards(string(List(len(cards), func(i int) Card { return cards[i] })), "00101")
		if err != nil || !reflect.DeepEqual(read, cards) {
			t.Fatal(read, err)
		}
	})
}

func FuzzCards(f *testing.F) {
	for _, list := range soundLists {
		f.Add(fill(list))
	}
	f.Fuzz(func(t *testing.T, text string) {
		cards, line, err := parseCards(text, "00101")
		if (err == nil) != (len(cards) > 0) || err != nil && line < 1 {
			t.Fatal(cards, line, err)
		}
	})
}
