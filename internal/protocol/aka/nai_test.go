package aka

import (
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

const (
	homeRealm    = "nai.epc.mnc015.mcc234.3gppnetwork.org"
	visitedRealm = "nai.epc.mnc071.mcc610.3gppnetwork.org"
	wlanRealm    = "wlan.mnc015.mcc234.3gppnetwork.org"
)

// The numbers are those of the examples in TS 23.003 19.3.
var knownNAIs = map[string]NAI{
	"0234150999999999@" + homeRealm:                                {Permanent, eap.TypeAKA, "0234150999999999", homeRealm},
	"6234150999999999@" + strings.ToUpper(wlanRealm):               {Permanent, eap.TypeAKAPrime, "6234150999999999", wlanRealm},
	homeRealm + "!0234150999999999@" + visitedRealm:                {Permanent, eap.TypeAKA, "0234150999999999", homeRealm},
	visitedRealm + "!" + homeRealm + "!6234150999999999@realm.org": {Permanent, eap.TypeAKAPrime, "6234150999999999", homeRealm},
	"6234150999999999#hpa@" + homeRealm:                            {Permanent, eap.TypeAKAPrime, "6234150999999999", homeRealm},
	"0234150999999999@02:00:00:00:00:01:" + homeRealm:              {Permanent, eap.TypeAKA, "0234150999999999", homeRealm},
	"023415099999999":                              {Permanent, eap.TypeAKA, "023415099999999", ""},
	"0234150999999999@\xff\x00":                    {Permanent, eap.TypeAKA, "0234150999999999", ""},
	"258405627015@" + homeRealm:                    {Pseudonym, eap.TypeAKA, "258405627015", homeRealm},
	"758405627015@" + homeRealm:                    {Pseudonym, eap.TypeAKAPrime, "758405627015", homeRealm},
	"2a+b/c==@" + homeRealm:                        {Pseudonym, eap.TypeAKA, "", homeRealm},
	homeRealm + "!4358405627015@" + visitedRealm:   {Reauthentication, eap.TypeAKA, "4358405627015", homeRealm},
	"8358405627015@aaa1." + homeRealm:              {Reauthentication, eap.TypeAKAPrime, "8358405627015", "aaa1." + homeRealm},
	"":                                             {},
	"anonymous@" + homeRealm:                       {},
	"1234150999999999@" + wlanRealm:                {}, // EAP-SIM
	"02341509999999990@" + homeRealm:               {},
	"023415@" + homeRealm:                          {},
	"02341509x9999999@" + homeRealm:                {},
	"0234150999999999@" + strings.Repeat("a", 240): {},
}

func TestParseNAI(t *testing.T) {
	for identity, want := range knownNAIs {
		equal(t, identity, ParseNAI(identity), want)
	}
}

func TestTwoDigitMNCIsPaddedInTheRealm(t *testing.T) {
	equal(t, "two digits", Realm("234", "15"), homeRealm)
	equal(t, "three digits", Realm("310", "150"), "nai.epc.mnc150.mcc310.3gppnetwork.org")
}

func TestNAIRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peer := Peer{
			IMSI:         rapid.StringMatching(`\d{6,15}`).Draw(t, "imsi"),
			Realm:        rapid.StringMatching(`[a-z0-9.-]{0,80}`).Draw(t, "realm"),
			VisitedRealm: rapid.StringMatching(`[a-z0-9.-]{0,80}`).Draw(t, "visited"),
			Method:       rapid.SampledFrom([]eap.Type{eap.TypeAKA, eap.TypeAKAPrime}).Draw(t, "method"),
		}
		if nai := ParseNAI(peer.Identity()); nai.IMSI() != peer.IMSI || nai.Realm != peer.Realm || nai.Method != peer.Method {
			t.Fatalf("got %+v", nai)
		}
	})
}

func FuzzParseNAI(f *testing.F) {
	for identity := range knownNAIs {
		f.Add(identity)
	}
	f.Fuzz(func(t *testing.T, identity string) {
		nai := ParseNAI(identity)
		if !utf8.ValidString(nai.Username+nai.Realm) || nai.Kind == Permanent && !isIMSI(nai.IMSI()) {
			t.Errorf("got %+v", nai)
		}
	})
}
