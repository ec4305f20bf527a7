package aka

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/anchorgate/anchorgate/internal/protocol/eap"
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestPrimeKeysMatchRFC5448(t *testing.T) {
	text, err := os.ReadFile("testdata/rfc5448.txt")
	if err != nil {
		t.Fatal(err)
	}
	cases := 0
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		cases++
		c := strings.Fields(line)
		ck, ik := BindToNetwork([16]byte(unhex(t, c[4])), [16]byte(unhex(t, c[3])), [16]byte(unhex(t, c[2])), c[1])
		keys, session := deriveKeys(eap.TypeAKAPrime, c[0], ck[:], ik[:])
		got := fmt.Sprintf("%x %x %x %x %x %x %x", ck, ik, keys.Encryption, keys.Authentication, keys.Master, session.msk, session.emsk)
		equal(t, fmt.Sprint("case ", cases), got, strings.Join(c[5:], " "))
	}
	equal(t, "cases", cases, 4)
}

// The known answer is that of strongSwan's test vectors for this generator.
func TestFIPS186Generator(t *testing.T) {
	got := fips186([20]byte(unhex(t, "bd029bbe7f51960bcf9edb2b61f06f0feb5a38b6")), 40)
	equal(t, "stream", got, unhex(t, "2070b3223dba372fde1c0ffc7b2e3b498b260614 3c6c18bacb0f6c55babb13788e20d737a3275116"))
}

// EAP-SIM shares the generator and fast re-authentication with EAP-AKA, and has published values: RFC 4186 A.5 and A.9.
func TestKeyStreamAndFastKeysMatchRFC4186(t *testing.T) {
	master := unhex(t, "e576d5ca 332e9930 018bf1ba ee2763c7 95b3c712")
	equal(t, "K_encr, K_aut and MSK", fips186([20]byte(master), 96), unhex(t, `
		536e5ebc 4465582a a6a8ec99 86ebb620 25af1942 efcbf4bc 72b39434 21f2a974
		39d45aea f4e30601 983e972b 6cfd46d1 c3637733 65690d09 cd44976b 525f47d3
		a60a985e 955c53b0 90b2e4b7 3719196a 40254296 8fd14a88 8f46b9a7 886e4488`))

	const identity = "Y24fNSrz8BP274jOJaF17WfxI8YO7QX00pMXk9XMMVOw7broaNhTczuFq53aEpOkk3L0dm@eapsim.foo"
	session := Keys{Method: eap.TypeAKA, Master: master}.renew(identity, 1, unhex(t, "0123456789abcdeffedcba9876543210"))
	equal(t, "fast MSK", session.msk, unhex(t, `
		6263f614 973895e1 335f7e30 cff028ee 2176f519 002c9abe 732fe0ef 00cf167c
		756d9e4c ed6d5ed6 40eb3fe3 8565ca07 6e7fb8a8 17cfe8d9 adbce441 d47c4f5e`))
	equal(t, "fast EMSK", session.emsk, unhex(t, `
		3d8ff786 3a630b2b 06e2cf20 9684c13f 6b82f992 f2b06f1b 54bf51ef 237f2a40
		1ef5e0d7 e098a34c 533eaebf 34578854 b7721526 20a777f0 e0340884 a294fb73`))
}

// A challenge and its response, from the known answers in Magma's EAP-AKA tests.
const (
	knownChallenge = `010200bc 17010000 01050000 0123456789abcdef0123456789abcdef 02050000 54ab644a9051b9b95e85c1223e0ef14c
		81050000 d1ef2adf8af974f1e25fac2858bce49e 82190000 22244674d6101b1ed7c8fa8d8c438737 d04972ac8a7a2864b63920b07c25c4bf
		d4692e88e218d9d6df20e305945c2597 23d46a595bf71b252e8a47e1450fb23f 40c11b22ebf36986d661b1a998f1b816
		50e65c73d566f1ea31d6685d87367db4 0b050000 551fec03e0b1cc853148b75df2579365`
	knownResponse = "02020028 17010000 0b050000 fd2b50bd32247ad7329d9d2641604446 03030040 295c00eae388930d"
)

func TestKnownPacketsPassTheirMAC(t *testing.T) {
	keys, _ := deriveKeys(eap.TypeAKA, "0001010000000055@wlan.mnc001.mcc001.3gppnetwork.org",
		unhex(t, "a835cf22b0f43e1519d6fd234c00d793"), unhex(t, "d5370f13796f2f615cbe15ef9f420a98"))
	challenge, _ := eap.Parse(unhex(t, knownChallenge))
	hidden, err := keys.open(challenge, nil)
	if err != nil || !hidden.Has(AtNextPseudonym, AtNextReauthID) {
		t.Errorf("the challenge hides %q; error: %v", hidden, err)
	}
	response, _ := eap.Parse(unhex(t, knownResponse)) // whose AT_MAC is not its last attribute
	if _, err := keys.open(response, nil); err != nil {
		t.Errorf("the response: %v", err)
	}
	response.Identifier++
	if _, err := keys.open(response, nil); !errors.Is(err, errBadMAC) {
		t.Errorf("a changed response gives %v", err)
	}
}
