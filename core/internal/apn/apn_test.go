package apn

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestCaseAndOperatorIdentifierDoNotCount(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching(`[A-Za-z0-9-]{1,20}(\.[A-Fa-f0-9]{1,20})?`).Draw(t, "name")
		suffix := rapid.SampledFrom([]string{
			"", ".mnc001.mcc001.gprs", ".MNC012.MCC345.GPRS", ".apn.epc.mnc001.mcc001.3gppnetwork.org",
		}).Draw(t, "suffix")
		if got, err := Normalize(name + suffix); got != strings.ToLower(name) {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}

func TestWhatIsNoAPN(t *testing.T) {
	for _, name := range []string{"", "*", "a b", "a..b", ".a", "ims\n", "é", strings.Repeat("a", 63), ".mnc001.mcc001.gprs"} {
		if got, err := Normalize(name); err == nil {
			t.Errorf("%q passed as %q", name, got)
		}
	}
}

func FuzzNormalize(f *testing.F) {
	f.Add("Internet.mnc001.mcc001.gprs")
	f.Add("a\x00")
	f.Fuzz(func(t *testing.T, name string) {
		if got, err := Normalize(name); err == nil && (len(got) > maxLength || !strings.HasPrefix(strings.ToLower(name), got)) {
			t.Errorf("got %q", got)
		}
	})
}
