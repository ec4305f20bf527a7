package settings

import (
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"
)

type client struct {
	Network netip.Prefix `key:"network" json:"network"`
}

type sample struct {
	Name    string            `key:"name" json:"name"`
	Port    uint16            `key:"port" json:"port"`
	On      bool              `key:"on" json:"on"`
	Wait    time.Duration     `key:"wait" json:"-"`
	Listen  []netip.Addr      `key:"listen" json:"listen"`
	Clients map[string]client `key:"clients" json:"clients"`
}

func TestDecodeKeepsDefaultsAndTakesOneForAList(t *testing.T) {
	got := sample{Port: 500, Name: "kept"}
	err := DecodeJSON([]byte(`{"name":null,"on":"Yes","wait":"2s","listen":"::1","clients":{"a":{"network":"192.0.2.1"}}}`), &got)
	want := sample{
		Name: "kept", Port: 500, On: true, Wait: 2 * time.Second, Listen: []netip.Addr{netip.IPv6Loopback()},
		Clients: map[string]client{"a": {netip.MustParsePrefix("192.0.2.1/32")}},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDecodeNamesPlaceAndMend(t *testing.T) {
	for text, want := range map[string]string{
		`{"lisetn":"::1"}`:                 `lisetn: unknown key; did you mean "listen"?`,
		`{"Port":1}`:                       `Port: unknown key; did you mean "port"?`,
		`{"frobnicate":1}`:                 `frobnicate: unknown key; use one of: clients, listen, name, on, port, wait`,
		`{"port":70000}`:                   `port: "70000" is not a whole number from 0 to 65535`,
		`{"wait":30}`:                      `wait: "30" is not a duration, such as 30s or 500ms`,
		`{"listen":["::1","10.0.0"]}`:      `listen.1: "10.0.0" is not an IP address, such as 192.0.2.1`,
		`{"listen":[null]}`:                `listen.0: this list entry is empty; fill it in or remove it`,
		`{"name":[1]}`:                     `name: expected a single value here`,
		`{"clients":{"a":{"netwrk":"x"}}}`: `clients.a.netwrk: unknown key; did you mean "network"?`,
		`{"clients":3,"on":2}`:             "clients: expected \"key: value\" lines here\non: \"2\" is neither true nor false",
	} {
		if err := DecodeJSON([]byte(text), &sample{}); err == nil || err.Error() != want {
			t.Errorf("%s:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestDecodeRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		address := netip.AddrFrom4(rapid.Make[[4]byte]().Draw(t, "address"))
		want := sample{
			Name: rapid.String().Draw(t, "name"), Port: rapid.Uint16().Draw(t, "port"), On: rapid.Bool().Draw(t, "on"),
			Listen: []netip.Addr{address}, Clients: map[string]client{rapid.String().Draw(t, "key"): {netip.PrefixFrom(address, 24)}},
		}
		text, _ := json.Marshal(want)
		var got sample
		if err := DecodeJSON(text, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func FuzzDecodeJSON(f *testing.F) {
	f.Add(`{"name":1,"listen":["::1"],"clients":{"a":{"network":"10.0.0.0/8"}}}`)
	f.Add(`[{"port":-1}]`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, problem := range Problems(DecodeJSON([]byte(text), &sample{})) {
			if problem.Message == "" {
				t.Error("a problem without a message")
			}
		}
	})
}

func readBytes(dir string, raw []byte) (string, error) {
	path := filepath.Join(dir, "file")
	if err := os.WriteFile(path, raw, 0o600); err != nil {
		return "", err
	}
	return ReadText(path, 4096)
}

func TestReadTextRoundTrip(t *testing.T) {
	dir := t.TempDir()
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.StringMatching(`[a-z#][a-zé€𝄞 :\n]{1,40}`).Draw(t, "text")
		ending := rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "ending")
		raw, _ := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().Bytes([]byte(strings.ReplaceAll(want, "\n", ending)))
		if got, err := readBytes(dir, raw); got != want {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}

func TestReadTextRefuses(t *testing.T) {
	for raw, want := range map[string]string{
		strings.Repeat("a", 4097): "larger than the limit of 4096 bytes",
		"PK\x03\x04\x00\x00":      "is not a text file",
	} {
		if _, err := readBytes(t.TempDir(), []byte(raw)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzReadText(f *testing.F) {
	for _, seed := range []string{"a: 1\r\n", "\xff\xfea\x00", "\xfe\xff\xd8", "# caf\xe9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if text, _ := readBytes(t.TempDir(), raw); !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Errorf("got %q", text)
		}
	})
}
