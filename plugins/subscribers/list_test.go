package subscribers

import (
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/anchorgate/anchorgate/sdk"
	"github.com/anchorgate/anchorgate/sdk/pb"
	"github.com/anchorgate/anchorgate/sdk/settings"
)

// The keys are those of TS 35.208, test set 1.
const (
	testIMSI = "001010000000001"
	testK    = "465b5ce8b199b49faa5f0a2ee238a6bc"
	testOP   = "cdc202d5123e20f62b6d676ac72cb318"
	testOPc  = "cd63cb71954a9f4e48a5994e37a02baf"

	plainList = "imsi,k,opc,msisdn,apns\n$I,$K,$C,15550100001,internet ims\n"
)

var testNode = &pb.Node{Mcc: "001", Mnc: "01", Gateways: []string{"home"}}

// expand keeps the lists in these tests short enough to read.
var expand = strings.NewReplacer("$I", testIMSI, "$K", testK, "$O", testOP, "$C", testOPc).Replace

func configure(t *testing.T, content string) (*plugin, error) {
	t.Helper()
	folder := t.TempDir()
	if err := os.WriteFile(filepath.Join(folder, "sims.csv"), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	p := &plugin{}
	return p, p.Configure(sdk.Config{Node: testNode, Directory: folder, Settings: []byte(`{"file": "sims.csv"}`)})
}

func wantSIM(t *testing.T, content, profile string) *sim {
	t.Helper()
	p, err := configure(t, content)
	if err != nil {
		t.Fatal(err)
	}
	card := p.list.Load().find(testIMSI)
	if card == nil {
		t.Fatal("the SIM is missing")
	}
	if got := fmt.Sprintf("%x%x", card.keys.K, card.keys.OPc); got != testK+testOPc {
		t.Errorf("got the keys %s", got)
	}
	var want pb.Profile
	if err := prototext.Unmarshal([]byte(expand(profile)), &want); err != nil {
		t.Fatal(err)
	}
	if got := card.profile(testIMSI); !proto.Equal(got, &want) {
		t.Errorf("got %v, want %v", got, &want)
	}
	return card
}

var savedForms = map[string]string{
	"plain":                plainList,
	"byte-order mark":      "\uFEFF" + plainList,
	"CRLF":                 strings.ReplaceAll(plainList, "\n", "\r\n"),
	"no last line end":     strings.TrimSpace(plainList),
	"semicolons":           "sep=;\nimsi;k;opc;msisdn;apns\n$I;$K;$C;15550100001;internet, ims\n",
	"tabs and empty cells": "imsi\tk\top\topc\tmsisdn\tapns\n$I\t$K\t\t$C\t15550100001\t \"internet ims\"\n",
	"order and case":       "APNs,MSISDN,OPc,Ki,IMSI\nInternet IMS,15550100001," + strings.ToUpper(testOPc) + ",$K,$I\n",
	"spaces":               " imsi , k , opc , msisdn , apns \n $I\u00a0, $K , \"$C\" , 15550100001 ,  internet   ims \n",
	"titles":               "SIM cards, batch 7,,,\nBy IMSI, K, OPc\n\n" + plainList,
	"empty rows":           "\n,,,,\nimsi,k,opc,msisdn,apns\n\n , ,,,\n$I,$K,$C,15550100001,internet ims\n,,,,\n  \n",
	"comments":             "# imsi, k, opc, msisdn, apns, qci\n" + strings.ReplaceAll(plainList, "\n", ",\n") + "#$I,$K,$C,1,internet\n",
	"a commented header":   "# " + plainList,
	"joined lists":         plainList + "\uFEFF" + strings.ReplaceAll(plainList, "$I", "001010000000002"),
	"a vendor's columns":   ",ICCID,IMSI,Ki (hex),OPC,PIN1,KIC,IMEI,MSISDN,APN,Notes\n0,89,$I,$K,$C,0,$K,1,15550100001,internet ims,\"two\nlines\"\n",
	"cells marked as text": "imsi,k,opc,msisdn,apns\n=\"$I\",'$K,\"=\"\"$C\"\"\",'15550100001,internet ims\n",
	"grouped digits":       "imsi,k,opc,msisdn,apns\n001 01 0000000001,465b5ce8 b199b49f aa5f0a2e e238a6bc,0x$C,+1 (555) 010-0001,internet ims\n",
	"thousands":            strings.Replace(plainList, "15550100001", `"15,550,100,001"`, 1),
	"a zero fraction":      strings.Replace(plainList, "15550100001", "15550100001.0", 1),
	"a lossless exponent":  strings.Replace(plainList, "15550100001", "1.5550100001E+10", 1),
	"op":                   "imsi,k,op,msisdn,apns\n$I,$K,$O,15550100001,internet ims\n",
	"op and opc":           "imsi,k,op,opc,msisdn,apns\n$I,$K,$O,$C,15550100001,internet ims\n",
}

func TestListLoadsAsPeopleSaveIt(t *testing.T) {
	const profile = `subscriber {imsi: "$I" msisdn: "15550100001"} apns {apn: "internet"} apns {apn: "ims"}`
	for name, content := range savedForms {
		t.Run(name, func(t *testing.T) { wantSIM(t, expand(content), profile) })
	}
	t.Run("UTF-16", func(t *testing.T) {
		wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(expand(strings.ReplaceAll(plainList, ",", "\t")))
		if err != nil {
			t.Fatal(err)
		}
		wantSIM(t, wide, profile)
	})
}

const fullList = `imsi,k,opc,amf,sqn,apns,PDN type,qci,arp,ambr_up,ambr_down,ipv4,ipv6,gateway
$I,$K,$C,9001,0000000010a0,internet ims *,ipv4v6 IMS=IPv6,internet=8 ims = 5,ims=2,50 Mbps ims=512k,1.5G,10.45.0.9,ims=2001:db8:46:9::/64,home ims=192.0.2.9
`

func TestOptionalColumns(t *testing.T) {
	card := wantSIM(t, expand(fullList), `subscriber {imsi: "$I"}
		apns {
			apn: "internet" pdn_type: PDN_TYPE_IPV4V6 static_addresses {ipv4: "10.45.0.9"} gateway: "home"
			qos {qci: 8 priority: 8 preemptable: true} ambr {uplink: 50000000 downlink: 1500000000}
		}
		apns {
			apn: "ims" pdn_type: PDN_TYPE_IPV6 static_addresses {ipv6_prefix: "2001:db8:46:9::/64"} gateway: "192.0.2.9"
			qos {qci: 5 priority: 2 preemptable: true} ambr {uplink: 512000 downlink: 1500000000}
		}
		apns {apn: "*" pdn_type: PDN_TYPE_IPV4V6 gateway: "home" ambr {uplink: 50000000 downlink: 1500000000}}`)
	if card.amf != 0x9001 || card.firstSQN != 0x10a0 {
		t.Errorf("got AMF %x and SQN %x", card.amf, card.firstSQN)
	}
}

func TestIMSIsOfAnyLengthAndRoundOnesMarkedAsText(t *testing.T) {
	imsis := []string{"001010000000000", "00101000000001", "23415099999999", "234150", "'234151000000000"}
	content := "imsi,k,opc,apns\n" + strings.Join(imsis, ",$K,$C,ims\n") + ",00000000000000000000000000000000,0x10000000000000000000000000000000,ims\n"
	p, err := configure(t, expand(content))
	if err != nil {
		t.Fatal(err)
	}
	for _, imsi := range imsis {
		if p.list.Load().find(strings.Trim(imsi, "'")) == nil {
			t.Errorf("%s is missing", imsi)
		}
	}
	if p.list.Load().find("1010000000000") != nil {
		t.Error("leading zeros make no difference")
	}
}

func withRow(row string) string { return plainList + row + "\n" }

func withCell(column, cell string) string {
	return "imsi,k,opc,apns," + column + "\n$I,$K,$C,internet ims," + cell + "\n"
}

var mistakes = map[string]struct {
	content string
	line    int
	says    string
}{
	"an empty file":        {"", 1, "found no header"},
	"no header":            {"$I,$K,$C,1,ims\n", 1, "found no header"},
	"a header after a SIM": {"$I,$K,$C,1,ims\n" + plainList, 1, "found no header"},
	"a misspelt column":    {"Title\n" + strings.Replace(plainList, "imsi", "imis", 1), 2, `did you mean "imsi"?`},
	"a misspelt option":    {withCell("gatway", "home"), 1, `did you mean "gateway"?`},
	"a wordy heading":      {withCell("Fixed IPv4 address", "10.0.0.1"), 1, `did you mean "ipv4"?`},
	"a missing column":     {"imsi,k,apns\n$I,$K,ims\n", 1, `no column "opc"`},
	"a doubled column":     {withCell("Ki", "$K"), 1, "columns 2 and 5"},
	"a duplicate IMSI":     {"Title\n" + withRow("\n$I,$K,$C,,ims"), 5, "line 3 and line 5"},
	"an unclosed quote":    {withRow("001010000000002,$K,$C,,\"ims\n001010000000003,$K,$C,,ims"), 3, "quotation mark"},
	"commas between APNs":  {withRow("001010000000002,$K,$C,,ims,internet"), 3, "with spaces"},
	"another separator":    {withRow("001010000000002;$K;$C;;ims"), 3, "as the header does"},

	"an IMSI with an exponent":   {withRow("1.01E+12,$K,$C,,ims"), 3, "exponent form"},
	"the same, with a comma":     {withRow(`"2,34151E+14",$K,$C,,ims`), 3, "exponent form"},
	"an IMSI without its zeros":  {withRow("1010000000002,$K,$C,,ims"), 3, "write 001010000000002"},
	"the same, as a float":       {withRow("1010000000002.0,$K,$C,,ims"), 3, "write 001010000000002"},
	"the same, with an exponent": {withRow("1.010000000002E+12,$K,$C,,ims"), 3, "write 001010000000002"},
	"a rounded IMSI":             {withRow("234151000000000,$K,$C,,ims"), 3, "rounded"},
	"a long IMSI":                {withRow("0010100000000022,$K,$C,,ims"), 3, "up to 15 digits"},
	"a short IMSI":               {withRow("23415,$K,$C,,ims"), 3, "too short"},
	"no IMSI":                    {withRow(",$K,$C,,ims"), 3, "imsi is empty"},
	"an MSISDN with an exponent": {withCell("msisdn", "4.47701E+11"), 2, "exponent form"},
	"a rounded MSISDN":           {withCell("msisdn", "447701000000"), 2, "rounded"},
	"an MSISDN taken for a sum":  {withCell("msisdn", "-654"), 2, "not a number"},

	"a key with an exponent":  {withRow("001010000000002,1.11111E+31,$C,,ims"), 3, "k is in exponent form"},
	"a key without its zeros": {withRow("001010000000002,$K,112233445566778899001122334455,,ims"), 3, "leading zeros"},
	"a rounded key":           {withRow("001010000000002,11223344556677800000000000000000,$C,,ims"), 3, "k looks rounded"},
	"a long key":              {withRow("001010000000002,$K0,$C,,ims"), 3, "33 characters"},
	"a letter O in a key":     {withRow("001010000000002," + strings.Replace(testK, "0", "O", 1) + ",$C,,ims"), 3, "letter O"},
	"no opc":                  {withRow("001010000000002,$K,,,ims"), 3, "opc is empty"},
	"op and opc at odds":      {withCell("op", "$C"), 2, "follows from k and op"},
	"a key as the IMSI":       {withRow("$K,$K,$C,,ims"), 3, "may be a key"},
	"a key as the SQN":        {withCell("sqn", "$K"), 2, "may be a key"},
	"a key as the QCI":        {withCell("qci", "$K"), 2, "may be a key"},
	"an unknown gateway":      {withCell("gateway", "hoem"), 2, `did you mean "home"?`},
	"a key as the gateway":    {withCell("gateway", "$K"), 2, "may be a key"},
	"a spaced key as the QCI": {withCell("qci", "465b5ce8 b199b49f aa5f0a2e e238a6bc"), 2, "may be a key"},

	"no APN":                  {withRow("001010000000002,$K,$C,1,"), 3, "apns is empty"},
	"a bad APN":               {withRow("001010000000002,$K,$C,1,ims.."), 3, "not an APN"},
	"a value for another APN": {withCell("qci", "mms=5"), 2, `"mms" is not in this row's apns`},
	"two values":              {withCell("qci", "9 5"), 2, "two values"},
	"an APN without a value":  {withCell("qci", "ims="), 2, "no value"},
	"a bad ARP":               {withCell("arp", "16"), 2, "1 to 15"},
	"a bad PDN type":          {withCell("pdn_type", "both"), 2, "ipv4, ipv6 or ipv4v6"},
	"a rate without its unit": {withCell("ambr_up", "50"), 2, "50M"},
	"an ambiguous rate":       {withCell("ambr_up", "1.500M"), 2, "not a rate"},
	"a long AMF":              {withCell("amf", "80000"), 2, "4 hexadecimal digits"},
	"an AMF with an exponent": {withCell("amf", "1.00E+00"), 2, "exponent form"},
	"a bad IPv4 address":      {withCell("ipv4", "10.45.0.256"), 2, "IPv4 address"},
	"a /56":                   {withCell("ipv6", "2001:db8::/56"), 2, "/64"},
	"an IPv6 address":         {withCell("ipv6", "2001:db8::1"), 2, "/64"},
	"two default addresses":   {withCell("ipv4", "10.0.0.1 internet=10.0.0.2"), 2, "two addresses"},
	"an address ruled out":    {withCell("pdn_type,ipv4", "ipv6,10.0.0.1"), 2, "pdn_type"},
	"an address given twice":  {withCell("ipv4", "10.0.0.1") + "001010000000002,$K,$C,internet,10.0.0.1\n", 3, "line 2 and line 3"},
}

func TestMistakesGetFileLineAndMend(t *testing.T) {
	for name, mistake := range mistakes {
		t.Run(name, func(t *testing.T) {
			_, err := configure(t, expand(mistake.content))
			problems := settings.Problems(err)
			if len(problems) != 1 {
				t.Fatalf("want one problem, got: %v", err)
			}
			got := problems[0]
			if filepath.Base(got.File) != "sims.csv" || got.Line != mistake.line || !strings.Contains(got.Message, mistake.says) {
				t.Errorf("got %v; want line %d and %q", got, mistake.line, mistake.says)
			}
			for _, secret := range []string{testK[:8], testOPc[:8], "112233", "1.1111"} {
				if strings.Contains(got.Message, secret) {
					t.Errorf("the message shows a key: %v", got)
				}
			}
		})
	}
}

func TestOnlyTheFirstMistakesAreShown(t *testing.T) {
	_, err := configure(t, expand(plainList+strings.Repeat("1.01E+12,$K,$C,,ims\n", 500)))
	problems := settings.Problems(err)
	if len(problems) != maxProblems+1 || !strings.HasSuffix(err.Error(), "490") {
		t.Errorf("got %v", err)
	}
}

func TestListRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		columns := rapid.Permutation([]string{"imsi", "k", "opc", "msisdn", "apns", "note"}).Draw(t, "columns")
		forms := map[string]string{
			"imsi": `[2-7]\d{4,13}[1-9]`, "k": `[0-9a-f]{31}[1-9a-f]`, "opc": `[0-9a-f]{31}[1-9a-f]`, "msisdn": `(\d{0,14}[1-9])?`,
			"apns": `a[a-z0-9-]{0,9}( b[a-z0-9]{0,9}\.net)?`, "note": "[a-z ,;\t\n\"=]{0,20}",
		}
		rows := rapid.SliceOfDistinct(rapid.Custom(func(t *rapid.T) map[string]string {
			cells := map[string]string{}
			for _, column := range columns {
				cells[column] = rapid.StringMatching(forms[column]).Draw(t, column)
			}
			return cells
		}), func(cells map[string]string) string { return cells["imsi"] }).Draw(t, "rows")

		records := [][]string{columns}
		for _, cells := range rows {
			record := slices.Clone(columns)
			for i, column := range columns {
				record[i] = cells[column]
			}
			records = append(records, record)
		}
		var text strings.Builder
		writer := csv.NewWriter(&text)
		writer.Comma = rapid.SampledFrom([]rune(",;\t")).Draw(t, "separator")
		if err := writer.WriteAll(records); err != nil {
			t.Fatal(err)
		}

		loaded, err := parseList("sims.csv", text.String(), testNode)
		if err != nil || len(loaded.sims) != len(rows) {
			t.Fatalf("%v in:\n%s", err, text.String())
		}
		for _, cells := range rows {
			card := loaded.find(cells["imsi"])
			got := fmt.Sprintf("%x %x %s", card.keys.K, card.keys.OPc, card.msisdn)
			for _, service := range card.services {
				got += " " + service.apn
			}
			if want := strings.Join([]string{cells["k"], cells["opc"], cells["msisdn"], cells["apns"]}, " "); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
		}
	})
}

func FuzzParseList(f *testing.F) {
	f.Add(expand(fullList))
	for _, content := range savedForms {
		f.Add(expand(content))
	}
	for _, mistake := range mistakes {
		f.Add(expand(mistake.content))
	}
	f.Fuzz(func(t *testing.T, text string) {
		loaded, err := parseList("sims.csv", strings.ToValidUTF8(text, "?"), testNode)
		if err != nil {
			if strings.Contains(err.Error(), testK) {
				t.Errorf("a message shows a key: %v", err)
			}
			return
		}
		for imsi := range loaded.byIMSI {
			profile := loaded.find(imsi.String()).profile(imsi.String())
			if _, err := proto.Marshal(profile); err != nil || len(profile.Apns) == 0 {
				t.Errorf("got %v and %v", profile, err)
			}
		}
	})
}

func BenchmarkMillionRows(b *testing.B) {
	var text strings.Builder
	text.WriteString("imsi,k,opc,msisdn,apns\n")
	for i := range 1_000_000 {
		fmt.Fprintf(&text, "00101%010d,%s,%s,1555%07d,internet ims\n", i, testK, testOPc, i)
	}
	b.ReportAllocs()
	for b.Loop() {
		if _, err := parseList("sims.csv", text.String(), testNode); err != nil {
			b.Fatal(err)
		}
	}
}
